// Tokens of a whole model, from ids, so that no tokenizer is needed.
import { appendFileSync, existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { paramsNamed } from '../../he/params.js';
import { isIdle } from '../../he/ring/device-names.js';
import { calibrateModel } from '../../models/compile/calibration.js';
import { readModelConfig } from '../../models/files/config.js';
import { outlineOf, tensorShapes } from '../../models/files/outline.js';
import type { ModelRanges } from '../../models/files/ranges.js';
import { openCheckpoint, WEIGHTS_FILE, type Checkpoint } from '../../models/files/weights.js';
import { plainDecoder } from '../../models/run/plain.js';
import { openEncryptedDecoder } from '../../service.js';
import { storeFile } from '../../support/output-file.js';
import { safetensorsHeader } from '../../support/safetensors.js';
import { sizeOf } from '../../tensor/shape.js';
import { time } from '../describe.js';
import { seededUniform } from '../score-samples.js';
import type { ReportFinding, StepOrder } from './steps.js';

/** After the public ones, each token is a step. The first makes the keys, and the second records its launches. */
const TOKENS = { public: 8, encrypted: 5 };
const CONTEXT = TOKENS.public + TOKENS.encrypted;
/** Far above the noise of a sound run, and far below the spread of the logits. */
const MOST_LOGIT_ERROR = 0.25;
/** The family's defaults are GPT-2's own sizes. The toy ring has too few slots for them. */
const GPT2 = { model_type: 'gpt2' };
const TOY_GPT2 = { ...GPT2, vocab_size: 40, n_embd: 16, n_head: 2, n_layer: 1 };
/** Uniform within this has the deviation 0.02, with which GPT-2's training began. */
const WEIGHT_SPREAD = 0.02 * Math.sqrt(3);

/** Gives the folder of a model of GPT-2's shape, with seeded weights. */
export function writeRandomGpt2({ folder: parent, params }: StepOrder): string {
  const folder = join(parent, 'gpt2');
  const weightsPath = join(folder, WEIGHTS_FILE);
  if (existsSync(weightsPath)) return folder;
  mkdirSync(folder, { recursive: true });
  const json = paramsNamed(params).insecure ? TOY_GPT2 : GPT2;
  writeFileSync(join(folder, 'config.json'), JSON.stringify(json));
  const config = readModelConfig(json, folder);
  const tensors = [...tensorShapes(config)].filter(([name]) => !outlineOf(config).tied.includes(name));
  const partial = join(parent, 'weights.partial');
  writeFileSync(partial, safetensorsHeader(tensors.map(([name, shape]) => ({ name, shape, dtype: 'F32' }))));
  const random = seededUniform(1);
  for (const [name, shape] of tensors) {
    const isGain = shape.length === 1 && name.endsWith('.weight');
    const values = new Float32Array(sizeOf(shape));
    for (let i = 0; i < values.length; i++) values[i] = Number(isGain) + WEIGHT_SPREAD * (2 * random() - 1);
    appendFileSync(partial, new Uint8Array(values.buffer));
  }
  renameSync(partial, weightsPath);
  return folder;
}

/** On the timed tokens alone, which takes seconds where a text would take minutes. Each back end gets the same. */
async function rangesFor(
  { config, weights, files }: Checkpoint,
  tokens: number[],
  folder: string,
): Promise<ModelRanges> {
  const path = join(folder, `${basename(files.folder)}.ranges`);
  if (!existsSync(path))
    storeFile(path, serialize(await calibrateModel(config, weights, [tokens], { context: CONTEXT })));
  return deserialize(readFileSync(path)) as ModelRanges;
}

export async function timeTokens(modelFolder: string, order: StepOrder, report: ReportFinding): Promise<void> {
  const { device, params, threads, folder } = order;
  const checkpoint = openCheckpoint(modelFolder);
  const { config, embedding, files, weights } = checkpoint;
  const random = seededUniform(2);
  const tokens = Array.from({ length: CONTEXT }, () => Math.floor(random() * config.vocabulary));
  const ranges = await rangesFor(checkpoint, tokens, folder);
  const digest = order.step;
  const decoder = await openEncryptedDecoder(
    { digest, config, ranges, context: CONTEXT, embedding },
    { digest, files, ranges, context: CONTEXT },
    { device, params, threads, keys: join(folder, 'keys'), onProgress: () => undefined },
  );
  try {
    const prefix = tokens.slice(0, TOKENS.public);
    const encrypted = decoder.converse(prefix);
    const plain = plainDecoder(config, weights).converse(prefix);
    for (const token of tokens.slice(TOKENS.public)) {
      const before = { ...decoder.stats };
      const start = performance.now();
      const logits = await encrypted.advance([token]);
      const seconds = (performance.now() - start) / 1000;
      const bootstraps = decoder.stats.bootstraps - before.bootstraps;
      const expected = isIdle(device) ? undefined : await plain.advance([token]);
      const worstLogitError = expected?.reduce((worst, logit, i) => Math.max(worst, Math.abs(logit - logits[i])), 0);
      const accuracy = expected ? `worst logit error ${worstLogitError!.toPrecision(2)}` : 'not checked';
      const first = before.steps === 0 ? ' with its keys and weights' : '';
      report({
        text: `token ${encrypted.length} in ${time(seconds)}${first}, ${bootstraps} bootstraps, ${accuracy}`,
        figures: { token: encrypted.length, seconds, bootstraps, worstLogitError, totals: decoder.stats },
        failed: expected && !(worstLogitError! < MOST_LOGIT_ERROR),
      });
    }
  } finally {
    await decoder.close();
  }
}
