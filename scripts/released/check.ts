// Run by scripts/test-released.sh, with the built release and an empty folder. Everything uses the toy ring.
import { mkdtempSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { stopAllProcesses } from '../queue/processes.js';
import { Build, current } from './builds.js';
import { encryptedJobOnOldWorker, examples, queuedJob } from './running.js';
import { ciphertextList, profile, scoreFiles, stoppedBatch } from './stored.js';

const released = new Build(process.argv[2]);
const work = resolve(process.argv[3]);

const checks: Record<string, () => Promise<void>> = {
  'keys, a public key folder, encrypted scores and their result': () => scoreFiles(released, false),
  'the same under a causal mask': () => scoreFiles(released, true),
  'a list of ciphertexts': () => ciphertextList(released),
  'a profile': () => profile(released),
  'a batch that was stopped': () => stoppedBatch(released),
  "an old client's queued job, on a new worker": () => queuedJob(released, current),
  "a new client's encrypted file, on an old worker": () => encryptedJobOnOldWorker(released),
  'the examples': () => examples(released),
};

process.env.ORT_DISABLE_TELEMETRY = '1';
for (const [name, check] of Object.entries(checks)) {
  const folder = mkdtempSync(join(work, 'check-'));
  process.chdir(folder);
  process.env.CIPHERMAX_CACHE = join(folder, 'cache');
  try {
    await check();
    console.log(`ok      ${name}`);
  } catch (error) {
    console.log(`FAILED  ${name}\n${error instanceof Error ? error.message : String(error)}`);
    process.exitCode = 1;
  }
  await stopAllProcesses();
}
