// Plans in the user's cache folder, which spare a short-lived process the search. They hold nothing but public facts.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { lazy } from '../../support/lazy.js';
import { storeFile } from '../../support/output-file.js';
import { cacheFolder } from '../../support/paths.js';
import { seal, unseal, type Format } from './container.js';

/** The folders of the code that makes plans. */
const PLANNERS = ['attention', 'he', 'jobs', 'models', 'tensor'];

/** Changes with each install, and with a build that rewrites any of that code, so that none reads another's plans. */
const build = lazy((): number => {
  const folders = PLANNERS.map((name) => fileURLToPath(new URL(`../../${name}`, import.meta.url)));
  const paths = folders.flatMap((folder) =>
    readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name)),
  );
  return Math.max(...paths.map((path) => statSync(path).ctimeMs));
});

/** About 20 MB, and more shapes than a few models have. */
const MAX_PLANS = 1024;

/** Each build leaves plans that none will read again, so a full folder loses its older half. */
function prune(folder: string): void {
  const names = readdirSync(folder).filter((name) => name.endsWith('.plan'));
  if (names.length <= MAX_PLANS) return;
  const dated = names.map((name) => join(folder, name)).map((path) => ({ path, time: statSync(path).mtimeMs }));
  for (const { path } of dated.sort((a, b) => b.time - a.time).slice(MAX_PLANS / 2)) rmSync(path, { force: true });
}

function pathOf(name: string): string {
  return join(cacheFolder(), 'plans', `${createHash('sha256').update(`${build()} ${name}`).digest('hex')}.plan`);
}

/** One that is missing or damaged is simply made again. */
export function readCachedPlan<Plan>(format: Format<Plan>, name: string): Plan | undefined {
  try {
    return unseal(format, readFileSync(pathOf(name))).header;
  } catch {
    return undefined;
  }
}

export function cachePlan<Plan>(format: Format<Plan>, name: string, plan: Plan): void {
  try {
    const path = pathOf(name);
    storeFile(path, seal(format, plan, []));
    prune(dirname(path));
  } catch {
    // A folder that cannot be written costs the next process a search, and no more.
  }
}
