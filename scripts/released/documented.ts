// What a release's manual shows, against this build.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Process } from '../queue/processes.js';
import { current, outputOf, TOY, withRedis, type Build } from './builds.js';

/** Makes the current folder a project whose `ciphermax` is this build. */
function installCurrent(): void {
  writeFileSync('package.json', '{ "type": "module" }');
  mkdirSync('node_modules');
  symlinkSync(current.root, 'node_modules/ciphermax');
  for (const name of ['@huggingface', 'node-seal']) {
    symlinkSync(join(current.root, 'node_modules', name), join('node_modules', name));
  }
}

/** Each example checks its own result. */
export function examples(released: Build): Promise<void> {
  for (const folder of ['examples', 'models/demo']) cpSync(join(released.root, folder), folder, { recursive: true });
  installCurrent();
  const names = readdirSync('examples');
  assert.ok(names.length >= 5, `The release has only ${names.length} examples.`);
  return withRedis(async (url) => {
    const worker = await current.worker(url);
    for (const name of names) {
      await outputOf(new Process(process.execPath, [join('examples', name), TOY], { REDIS_URL: url }));
    }
    await worker.stop();
  });
}

/** The release's own test of its README runs them in the current folder. */
export async function readmePrograms(released: Build): Promise<void> {
  installCurrent();
  const args = ['--import', import.meta.resolve('tsx'), join(released.root, 'test/package/readme-snippets.ts'), TOY];
  assert.match(await outputOf(new Process(process.execPath, args)), /[1-9] snippets ran/);
}

/** Most of these lines need a reader's own files, so this only looks their flags up in the help. */
export async function commandLines({ root }: Build): Promise<void> {
  const pages = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'));
  const paths = ['README.md', ...pages.map((name) => join('docs', name))];
  const manual = paths.map((path) => readFileSync(join(root, path), 'utf8')).join('\n');
  const blocks = [...manual.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block).join('');
  const flagsOf = new Map<string, string[]>();
  for (const [, command, rest] of blocks.matchAll(/^(?:npx )?ciphermax (bench \w+|[a-z]+)([^#|\n]*)/gm)) {
    flagsOf.set(command, [...(flagsOf.get(command) ?? []), ...(rest.match(/(?<= )--[a-z-]+/g) ?? [])]);
  }
  assert.ok(flagsOf.size >= 10, `Only ${flagsOf.size} commands were found in the manual.`);
  for (const [command, flags] of flagsOf) {
    const help = await current.run(`${command} --help`);
    assert.ok(help.includes(`Usage: ciphermax ${command} `), `There is no command "${command}".`);
    for (const flag of flags) assert.ok(new RegExp(`${flag}\\s`).test(help), `"${command}" has no ${flag}.`);
  }
}
