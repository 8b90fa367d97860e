// Plans in the user's cache folder, which spare a short-lived process the search. They hold nothing but public facts.
import { createHash } from 'node:crypto';
import { mkdir, readdir, readFile, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { seal, unseal, type Format } from '../../he/formats/container.js';
import { lazy } from '../../support/lazy.js';
import { writeOutput } from '../../support/output-file.js';
import { cacheFolder } from '../../support/paths.js';
import { planSchema } from '../softmax/plan.js';
import { nameOf, type Planned, type Query } from './planner.js';

const FORMAT: Format<Planned> = {
  kind: 'cached plan',
  version: 1,
  header: z.object({ plan: planSchema, bits: z.number() }),
};

/** Changes with each install, and with a build that rewrites any file here, so that no planner reads another's plans. */
const build = lazy(async () => {
  const folder = new URL('.', import.meta.url);
  const files = await Promise.all((await readdir(folder)).map((name) => stat(new URL(name, folder))));
  return Math.max(...files.map(({ ctimeMs }) => ctimeMs));
});

/** About 10 MB, and more shapes than a few models have. */
const MAX_PLANS = 1024;

/** Each build leaves plans that none will read again, so a full folder loses its older half. */
async function prune(folder: string): Promise<void> {
  const paths = (await readdir(folder)).filter((name) => name.endsWith('.plan')).map((name) => join(folder, name));
  if (paths.length <= MAX_PLANS) return;
  const dated = await Promise.all(paths.map(async (path) => ({ path, time: (await stat(path)).mtimeMs })));
  const older = dated.sort((a, b) => b.time - a.time).slice(MAX_PLANS / 2);
  await Promise.all(older.map(({ path }) => rm(path, { force: true })));
}

async function pathOf(query: Query): Promise<string> {
  const name = createHash('sha256').update(`${await build()} ${nameOf(query)}`);
  return join(cacheFolder(), 'plans', `${name.digest('hex')}.plan`);
}

/** One that is missing or damaged is simply made again. */
export async function loadPlan(query: Query): Promise<Planned | undefined> {
  try {
    return unseal(FORMAT, await readFile(await pathOf(query))).header;
  } catch {
    return undefined;
  }
}

export async function storePlan(query: Query, planned: Planned): Promise<void> {
  try {
    const path = await pathOf(query);
    await mkdir(dirname(path), { recursive: true });
    await writeOutput(path, [seal(FORMAT, planned, [])]);
    await prune(dirname(path));
  } catch {
    // A folder that cannot be written costs the next process a search, and no more.
  }
}
