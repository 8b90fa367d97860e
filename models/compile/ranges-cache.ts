// Calibration takes minutes for a model of some size, so its result is kept in the user's cache folder.
import { mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { parseJson } from '../../support/json.js';
import { writeOutput } from '../../support/output-file.js';
import { cacheFolder } from '../../support/paths.js';
import { warn } from '../../support/progress.js';
import { asEncoder } from '../blocks/encoder.js';
import type { EncoderText } from '../run/encoder/encoder.js';
import { calibrateModel, type CalibrationOptions } from './calibration.js';
import { calibrateEncoder } from './encoder-calibration.js';
import { type ModelRanges, modelRangesSchema } from '../files/ranges.js';
import { hashJson, hashPins } from '../files/folders.js';
import type { Checkpoint } from '../files/weights.js';

/** Raise it whenever calibration comes to give other ranges for the same model and text. */
const VERSION = 5;

const entrySchema = z.object({ version: z.literal(VERSION), check: z.string(), ranges: z.unknown() });

/** A decoder's, or an encoder's. */
type Samples = readonly (readonly number[] | EncoderText)[];

const areTexts = (samples: Samples): samples is readonly EncoderText[] => samples.some((sample) => 'ids' in sample);

/** The ranges of these weights on these sequences, and a digest of the weights and the ranges. */
export async function cachedRanges(
  { files, config, weights }: Checkpoint,
  sequences: Samples,
  options: CalibrationOptions = {},
): Promise<{ digest: string; ranges: ModelRanges }> {
  const model = await hashPins(files.pinned, options.signal);
  const path = join(
    cacheFolder(),
    'ranges',
    `${hashJson([VERSION, model, sequences, options.context ?? config.context])}.json`,
  );
  let ranges = await readEntry(path);
  if (!ranges) {
    const found = areTexts(sequences)
      ? await calibrateEncoder(asEncoder(config), weights, sequences, options)
      : await calibrateModel(config, weights, sequences as readonly number[][], options);
    // Through the schema, as later runs read them, so that all runs have the same digest.
    ranges = modelRangesSchema.parse(found);
    try {
      await mkdir(dirname(path), { recursive: true });
      await writeOutput(path, [JSON.stringify({ version: VERSION, check: hashJson(ranges), ranges })]);
    } catch {
      const remedy = 'Set CIPHERMAX_CACHE to a folder that can be written, or compile the model.';
      warn(`Cannot keep the ranges in ${dirname(path)}, so each run calibrates. ${remedy}`, options.onProgress);
    }
  }
  return { digest: hashJson([model, ranges]), ranges };
}

/** An entry that is missing or damaged is simply made again. */
async function readEntry(path: string): Promise<ModelRanges | undefined> {
  const { data } = entrySchema.safeParse(parseJson(await readFile(path, 'utf8').catch(() => '')));
  return data && data.check === hashJson(data.ranges ?? null)
    ? modelRangesSchema.safeParse(data.ranges).data
    : undefined;
}
