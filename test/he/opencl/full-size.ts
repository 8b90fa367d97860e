// Too slow for CI on PoCL: full-size jobs through a private Redis to an OpenCL worker, and then the same job bytes to
// the CPU back end. It prints a line of JSON for each job, and fails unless both give the same ciphertexts.
//
//   npm run build && npx tsx test/he/opencl/full-size.ts [layer|long]...
import { isDeepStrictEqual } from 'node:util';
import { EncryptedService } from '../../../attention/service/encrypted-service.js';
import { loadResult } from '../../../attention/softmax/job-format.js';
import { measureAccuracy, plainSoftmax } from '../../../attention/softmax/reference.js';
import type { Assignment, Worker } from '../../../jobs/worker.js';
import { Keyring } from '../../../he/keys/keyring.js';
import { RedisServer, startWorker, stopAllProcesses } from '../../../scripts/queue/processes.js';
import { paperRows, withEdgeRows } from '../../../bench/score-samples.js';
import { openWorker } from '../../../service.js';

const SHAPES = {
  layer: { rows: 4096, dim: 128, range: [-128, 0], edgeRows: 64 },
  long: { rows: 1, dim: 32768, range: [-256, 0], edgeRows: 0 },
} as const;

const names = process.argv.length > 2 ? process.argv.slice(2) : ['layer', 'layer', 'long'];
if (!names.every((name) => Object.hasOwn(SHAPES, name))) throw new Error('Each argument must be "layer" or "long".');

const served: { assignment: Assignment; result: Uint8Array }[] = [];
const redis = await RedisServer.start();
try {
  await startWorker(redis.url, ['--device', 'opencl', '--lock', '300']);
  const queue = await openWorker({ redis: redis.url });
  const recording: Worker = {
    close: () => queue.close(),
    async evaluate({ job, keys, readKey }) {
      const result = await queue.evaluate({ job: Uint8Array.from(job), keys, readKey });
      served.push({ assignment: { job, keys, readKey }, result });
      return result;
    },
  };
  const service = new EncryptedService(await Keyring.open({}, 'create'), recording, { jobsAtOnce: 1 });
  for (const [seed, name] of names.entries()) {
    const { rows, dim, range, edgeRows } = SHAPES[name as keyof typeof SHAPES];
    const scores = withEdgeRows(paperRows(rows, dim, range, seed), dim, range, edgeRows, seed);
    const { probabilities, bootstraps, reports } = await service.run({ scores, rows, dim, range });
    const [{ device, counters }] = reports!;
    const accuracy = measureAccuracy(probabilities, plainSoftmax(scores, dim), dim);
    console.log(JSON.stringify({ name, device, bootstraps, ...accuracy, ...counters }));
  }
  await service.close();
} finally {
  await redis.close();
  await stopAllProcesses();
}

const cpu = await openWorker({ device: 'cpu' });
for (const [index, { assignment, result }] of served.entries()) {
  const expected = loadResult(await cpu.evaluate(assignment));
  const bytes = ({ ciphertexts }: typeof expected) => Buffer.concat(ciphertexts.flatMap(({ c0, c1 }) => [c0, c1]));
  const equalsCpu = isDeepStrictEqual(bytes(loadResult(result)), bytes(expected));
  console.log(JSON.stringify({ name: names[index], equalsCpu }));
  if (!equalsCpu) process.exitCode = 1;
}
await cpu.close();
