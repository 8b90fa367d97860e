// Released builds and this one, used as a user would: through the command line and the public entries.
import assert from 'node:assert/strict';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type * as He from '../../he-entry.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { Process, RedisServer } from '../queue/processes.js';

export const TOY = 'insecure-n12';

/** The standard output of a process that must succeed. */
export async function outputOf(child: Process): Promise<string> {
  assert.equal(await child.ended, 0, `${child.child.spawnargs.join(' ')}\n${child.stderr}`);
  return child.stdout;
}

export async function withRedis(body: (url: string) => Promise<void>): Promise<void> {
  const redis = await RedisServer.start();
  await body(redis.url).finally(() => redis.close());
}

export class Build {
  readonly root: string;

  constructor(
    root: string,
    private readonly env: NodeJS.ProcessEnv = {},
  ) {
    this.root = resolve(root);
  }

  /** A command line whose arguments hold no spaces, and then any that do. */
  start(line: string, ...more: string[]): Process {
    return new Process(process.execPath, [join(this.root, 'dist/cli/main.js'), ...line.split(' '), ...more], this.env);
  }

  run(line: string, ...more: string[]): Promise<string> {
    return outputOf(this.start(line, ...more));
  }

  worker(redis: string, ...more: string[]): Promise<Process> {
    return this.start(`worker --redis ${redis} --params ${TOY} --threads 1`, ...more).says(/"msg":"ready"/);
  }

  he(): Promise<typeof He> {
    return import(pathToFileURL(join(this.root, 'dist/he-entry.js')).href);
  }
}

export const current = new Build(PACKAGE_ROOT);

export const RANGE = [-32, 0] as const;
/** The fewest bits that a release delivers without a warning. */
const TOLERANCE = 2 ** -16;

export function scoreRows(rows: number, dim: number): number[][] {
  return Array.from({ length: rows }, (_, row) =>
    Array.from({ length: dim }, (_, place) => -((7 * row + 11 * place) % 65) / 2),
  );
}

export function assertSoftmax(actual: readonly ArrayLike<number>[], scores: number[][], causal = false): void {
  assert.equal(actual.length, scores.length);
  scores.forEach((row, r) => {
    const weights = row.map((score, place) => (causal && place > r ? 0 : Math.exp(score)));
    const sum = weights.reduce((a, b) => a + b);
    weights.forEach((weight, place) => {
      const found = actual[r][place];
      const expected = weight / sum;
      assert.ok(Math.abs(found - expected) < TOLERANCE, `Row ${r}, place ${place} is ${found}, and not ${expected}.`);
    });
  });
}
