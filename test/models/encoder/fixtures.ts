// Small random encoders with PyTorch's answers, which scripts/models/encoder-fixtures.py saved.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { asEncoder, headOf } from '../../../models/blocks/encoder.js';
import { calibrateEncoder } from '../../../models/compile/encoder-calibration.js';
import { openModelFolder } from '../../../models/files/folders.js';
import { writeHalves } from '../../../models/files/folders-write.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { tokensOf } from '../decoder/calibrated.js';
import { temporaryFolder } from '../decoder/random-model.js';

const FIXTURES = 'test/fixtures/encoders';
export const NAMES = readdirSync(FIXTURES);

export const jsonOf = (name: string, file: string) => JSON.parse(readFileSync(join(FIXTURES, name, file), 'utf8'));

export function openFixture(name: string) {
  const checkpoint = openCheckpoint(join(FIXTURES, name));
  const config = asEncoder(checkpoint.config);
  const head = headOf(config);
  const output = { pooling: head === 'sequence' ? 'cls' : 'none', logits: head !== 'states' } as const;
  const texts: { ids: number[]; types: number[]; states: number[]; logits?: number[] }[] = jsonOf(
    name,
    'reference.json',
  ).texts;
  return { ...checkpoint, checkpoint, config, output, texts };
}

/** The folders of a compiled fixture, and what a client has of it. */
export async function compileFixture(name: string) {
  const { checkpoint, model, texts, output } = await openCalibrated(name);
  const out = temporaryFolder();
  await writeHalves(out, { checkpoint, ranges: model.ranges, context: 40 });
  const { config, embedding, compiled } = await openModelFolder(join(out, 'client'));
  return { model: { config, embedding, ...compiled! }, server: join(out, 'server'), texts, output };
}

export function meanOf(rows: number[], count: number) {
  const width = rows.length / count;
  return rows
    .slice(0, width)
    .map((_, i) => rows.reduce((sum, value, at) => sum + (at % width === i ? value / count : 0), 0));
}

/** Both halves of a fixture, calibrated on random tokens. */
export async function openCalibrated(name: string) {
  const fixture = openFixture(name);
  const { files, config, weights, embedding } = fixture;
  const texts = Array.from({ length: 40 }, (_, seed) => {
    const ids = tokensOf(config, seed < 20 ? 2 * seed + 2 : 1 + (seed % 4), seed);
    return { ids, types: ids.map((_, i) => (i + seed) % Math.max(1, config.types)) };
  });
  const ranges = await calibrateEncoder(config, weights, texts);
  const model = { digest: 'a test', config, ranges, embedding };
  return { ...fixture, model, served: { digest: 'a test', files, ranges, context: config.context } };
}
