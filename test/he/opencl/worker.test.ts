import { expect, test } from 'vitest';
import { startCli, startWorker } from '../../../scripts/queue/processes.js';
import { eventually, outcomes, startRedis, TOY, toyClient, toyWorker } from '../../queue/support.js';
import { buildFaultyLoader } from './support.js';

const FLAGS = [...TOY, '--device', 'opencl:0'];
const loader = buildFaultyLoader();
const withFault = (fault: string) => ({ CIPHERMAX_OPENCL_LIBRARY: loader, OPENCL_FAULT: fault });

test('a worker whose device computes wrongly never serves', async () => {
  const { url } = await startRedis();
  const worker = startCli(['worker', '--redis', url, ...FLAGS], withFault('weigh_steps'));
  expect(await worker.ended).toBe(1);
  expect(worker.stderr).toMatch(/another result than the CPU for a linear transform/);
  expect(worker.logs('ready')).toEqual([]);
});

test('a job whose device is lost goes to another OpenCL worker', async () => {
  const { url } = await startRedis();
  const [client, unlucky] = await Promise.all([toyClient(url), startWorker(url, FLAGS, withFault('lost-in-a-job'))]);
  const answered = client.expectRight();
  await eventually(() => expect(unlucky.stderr).toMatch(/DEVICE_FAILED/));
  const sound = await startWorker(url, FLAGS);
  await answered;
  await eventually(() => expect(outcomes(sound)).toEqual(['done']));
  expect(outcomes(unlucky)).not.toContain('done');
});

test('a device that hangs loses its job to another worker, and its own worker ends', async () => {
  const { url, admin } = await startRedis();
  const flags = [...FLAGS, '--stall', '3', '--lock', '600'];
  const [client, hung] = await Promise.all([toyClient(url), startWorker(url, flags, withFault('hangs-in-a-job'))]);
  const answered = client.expectRight();
  await hung.ended;
  expect(hung.stderr).toMatch(/^error: The device opencl:0 .* made no progress for 3 s/m);
  expect([outcomes(hung), await admin.zcard('ciphermax:workers')]).toEqual([['failed'], 0]);
  const sound = await toyWorker(url);
  await answered;
  await eventually(() => expect(outcomes(sound)).toEqual(['done']));
});

test('a job that meets a full card in its middle runs again with less memory, on the same worker', async () => {
  const { url } = await startRedis();
  // Three slabs of 66 MiB, of which the card has room for one.
  const env = { ...withFault('full-at-launch'), CIPHERMAX_DEVICE_MEMORY: '200MiB', OPENCL_FREE_MIB: '80' };
  const [client, worker] = await Promise.all([toyClient(url), startWorker(url, FLAGS, env)]);
  await client.expectRight();
  await eventually(() => expect(outcomes(worker)).toEqual(['done']));
  expect(worker.stderr).toMatch(/job started.*The card is full.*job ended/s);
});
