// Loads no host, since version 3 cannot share a process with version 4.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { checkpointOf } from '../../../models/files/weights.js';
import { plainEncoder } from '../../../models/run/encoder/plain.js';
import { hookWholeModels } from '../../../plugin/tasks/transformers.js';
import { temporaryFolder } from '../../models/decoder/random-model.js';

/** Written by scripts/models/pipelines-reference.py. */
export const bert = (name: string) => join(import.meta.dirname, '../../fixtures/pipelines', name);
export const PYTHON = JSON.parse(readFileSync(bert('reference.json'), 'utf8'));

export const meanOf = (rows: number[][]) =>
  rows[0].map((_, j) => rows.reduce((sum, row) => sum + row[j], 0) / rows.length);
export const unitOf = (vector: number[]) => vector.map((value) => value / Math.hypot(...vector));

/** For `toEqual`: the same structure, with every fraction near its own. */
export function near(value: any, digits = 3): any {
  if (typeof value === 'number') return Number.isInteger(value) && value !== 0 ? value : expect.closeTo(value, digits);
  if (Array.isArray(value)) return value.map((item) => near(item, digits));
  if (typeof value !== 'object') return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, near(item, digits)]));
}

/** A copy of a model with more files, whose contents are bytes, text or JSON. */
export function bertWith(name: string, files: Record<string, unknown>) {
  const folder = temporaryFolder();
  cpSync(bert(name), folder, { recursive: true });
  for (const [file, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    const isRaw = typeof contents === 'string' || Buffer.isBuffer(contents);
    writeFileSync(join(folder, file), isRaw ? contents : JSON.stringify(contents));
  }
  return folder;
}

export const sentenceFiles = (pooling: object, ...later: string[]) => ({
  'modules.json': ['Transformer', 'Pooling', ...later].map((kind, i) => ({
    type: `sentence_transformers.models.${kind}`,
    path: i ? `${i}_${kind}` : '',
  })),
  '1_Pooling/config.json': pooling,
});
export const FIRST_TOKEN = { pooling_mode_cls_token: true, pooling_mode_mean_tokens: false };

/** The float model in the engine's place. It keeps what it was asked. */
export function testEncoder() {
  const engine = {
    opened: 0,
    calls: [] as { lengths: number[]; pooling: string }[],
    before: (texts: any): unknown => texts,
    async open(_client, served) {
      engine.opened++;
      const { config, weights } = checkpointOf(served.files);
      const plain = plainEncoder(config as any, weights);
      const encode = async (texts, output) => {
        engine.calls.push({ lengths: texts.map(({ ids }) => ids.length), pooling: output.pooling });
        engine.before(texts);
        return plain.encode(texts, output);
      };
      return { ...plain, encode };
    },
  };
  return engine;
}

export async function loadEncoder({ stock }, task: string, folder: string, options = {}) {
  const engine = testEncoder();
  const warnings: string[] = [];
  const onProgress = ({ status, message }: any) => status === 'warning' && warnings.push(message);
  const hooked = hookWholeModels(stock, undefined!, { simulate: true, onProgress, ...options }, engine.open);
  return { pipe: await hooked.pipeline(task, folder), engine, hooked, warnings };
}
