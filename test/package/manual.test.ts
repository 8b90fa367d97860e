// The examples and the manual are run, or checked against the program.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { TOY } from '../he/kit.js';
import { as, startRedis, toyWorker } from '../queue/support.js';

const node = async (args: string[], env = {}) =>
  (await promisify(execFile)(process.execPath, args, { env: { ...process.env, ...env } })).stdout;
const pages = [
  'README.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

test.each(readdirSync('examples'))('the example %s passes its own checks', async (name) => {
  const redis = name.includes('queued') ? await startRedis() : undefined;
  if (redis) await toyWorker(redis.url);
  const model = name.includes('search') ? ['test/fixtures/pipelines/bare'] : [];
  expect(
    await node([join('examples', name), TOY, ...model], { REDIS_URL: redis ? as('client', redis.url) : '' }),
  ).not.toBe('');
});

test("the README's programs run", async () => {
  expect(await node(['--import', 'tsx', 'test/package/readme-snippets.ts', TOY])).toMatch(/3 snippets ran/);
});

/** GitHub's anchors for a page's headings. */
const anchorsOf = (page: string) =>
  [
    ...readFileSync(page, 'utf8')
      .replace(/```.*?```/gs, '')
      .matchAll(/^#+ (.*)$/gm),
  ].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );

test.each([...pages, 'CHANGELOG.md', 'models/demo/README.md'])('every link and anchor in %s exists', (page) => {
  const broken = [...readFileSync(page, 'utf8').matchAll(/\]\((?!https?:)([^)]+)\)/g)]
    .map(([, link]) => link)
    .filter((link) => {
      const [path, anchor] = link.split('#');
      const target = path === '' ? page : join(dirname(page), path);
      return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
    });
  expect(broken).toEqual([]);
});

test('the README lists every page of the manual', () => {
  const readme = readFileSync('README.md', 'utf8');
  expect(pages.slice(1).filter((page) => !readme.includes(`](${page})`))).toEqual([]);
});

test('every command, flag and script in the manual exists', async () => {
  const { scripts } = JSON.parse(readFileSync('package.json', 'utf8'));
  const helps = new Map<string, string>();
  for (const page of pages) {
    const text = readFileSync(page, 'utf8');
    for (const [, script] of text.matchAll(/npm run ([\w:]+)/g)) expect(scripts, page).toHaveProperty([script]);
    for (const [, command, rest] of text.matchAll(
      /(?:^|`|npx )ciphermax ((?:bench \w+)|[a-z]+)((?: [^`#\n]*)?)(?=[`#]|$)/gm,
    )) {
      if (!rest.includes('--')) continue;
      if (!helps.has(command)) helps.set(command, await node(['dist/cli/main.js', ...command.split(' '), '--help']));
      for (const [flag] of rest.matchAll(/--[a-z-]+/g))
        expect(helps.get(command), `${page}: ${command}`).toContain(flag);
    }
  }
  expect(helps.size).toBeGreaterThan(8);
});

test('the package exports what it promised, and no more', async () => {
  expect(Object.keys(await import('../../index.js')).sort()).toEqual([
    'CiphermaxError',
    'createSoftmax',
    'runBatch',
    'withEncryptedModel',
    'withEncryptedSession',
    'withEncryptedSoftmax',
  ]);
  expect(Object.keys(await import('../../he-entry.js')).sort()).toEqual([
    'compile',
    'loadProgram',
    'openClient',
    'openEvaluator',
    'planSoftmax',
  ]);
});
