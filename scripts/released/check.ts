// Run by scripts/test-released.sh, with built releases and an empty folder. Everything uses the toy ring.
import { mkdtempSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { stopAllProcesses } from '../queue/processes.js';
import { Build } from './builds.js';
import { commandLines, examples, readmePrograms } from './documented.js';
import { listOfScores, compiledModel, defaultKeys, profile, savedProgram } from './stored.js';
import { scoreFiles, stoppedBatch } from './stored.js';

type Checks = Record<string, (released: Build) => Promise<void>>;

const OF_EVERY_RELEASE: Checks = {
  'keys, a public key folder, encrypted scores and their result': (released) => scoreFiles(released, false),
  'the same under a causal mask': (released) => scoreFiles(released, true),
  'keys in their default folder': defaultKeys,
  'a list of ciphertexts': listOfScores,
  'a profile': profile,
  'a batch that was stopped': (released) => stoppedBatch(released, ''),
  'the examples': examples,
  "the README's programs": readmePrograms,
  "the manual's commands and flags": commandLines,
};

const OF_RELEASES_THAT_COMPILE: Checks = {
  'a saved program, with its inputs and outputs': savedProgram,
  'both halves of a compiled model': compiledModel,
  'a batch on a whole model that was stopped': (released) => stoppedBatch(released, ' --encrypt model --simulate'),
};

const releases = process.argv[2].split(':').map((root) => new Build(root));
const work = resolve(process.argv[3]);

process.env.ORT_DISABLE_TELEMETRY = '1';
for (const released of releases) {
  console.log(`== ${basename(released.root)}`);
  const compiles = 'compile' in (await released.he());
  for (const [name, check] of Object.entries({ ...OF_EVERY_RELEASE, ...(compiles && OF_RELEASES_THAT_COMPILE) })) {
    const folder = mkdtempSync(join(work, 'check-'));
    process.chdir(folder);
    process.env.CIPHERMAX_CACHE = join(folder, 'cache');
    try {
      await check(released);
      console.log(`ok      ${name}`);
    } catch (error) {
      console.log(`FAILED  ${name}\n${error instanceof Error ? error.message : String(error)}`);
      process.exitCode = 1;
    }
    await stopAllProcesses();
  }
}
