// Whole jobs on each GPU back end. The budget is smaller than their keys, so every job here evicts.
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openServerHalf } from '../../../models/files/folders.js';
import { HAS_CUDA_TOOLS } from '../../../scripts/cuda-tools.js';
import { startWorker } from '../../../scripts/queue/processes.js';
import { bitsOf } from '../../../scripts/queue/sample.js';
import { openEncryptedDecoder, openSoftmaxService } from '../../../service.js';
import { worstError } from '../../compare.js';
import { compileRandomModel } from '../../models/decoder/compiled.js';
import { as, eventually, LONG, outcomes, SMALL, startRedis, TOY, toyClient, toyWorker } from '../../queue/support.js';
import { standInDriver } from '../cuda/support.js';
import { MIB } from '../opencl/support.js';

const BUDGETS_MIB = { softmax: 40, model: 64, twoTokens: 256 };
const QUIET = { params: 'insecure-n12', threads: 1, onProgress: () => undefined };
const compiled = await compileRandomModel(1);
const served = await openServerHalf(compiled.server);
const { config, embedding } = compiled.checkpoint;
const model = { digest: served.digest, ranges: served.ranges, config, embedding };
const env = { CIPHERMAX_DEVICE_MEMORY: `${BUDGETS_MIB.model}MiB`, ...(HAS_CUDA_TOOLS && (await standInDriver())) };

beforeEach(() => Object.entries(env).forEach(([name, value]) => vi.stubEnv(name, value)));
afterEach(() => void vi.unstubAllEnvs());

async function expectRightToken(options: { device?: string; redis?: string }, further: number[] = []) {
  const decoder = await openEncryptedDecoder(model, options.redis ? undefined : served, { ...QUIET, ...options });
  onTestFinished(() => decoder.close());
  const conversation = decoder.converse([1]);
  let logits = await conversation.advance([9]);
  for (const token of further) logits = await conversation.advance([token]);
  expect(worstError(logits, compiled.reference.logits([1, 9, ...further]))).toBeLessThan(0.02);
  expect(decoder.stats.card.bytesToHost).toBeGreaterThan(10 * decoder.stats.bytesReceived);
}

describe.for(['opencl:0', 'cuda:0'])('on %s', (device) => {
  const here = test.skipIf(device === 'cuda:0' && !HAS_CUDA_TOOLS);

  here('a whole model is right in process, with its cache on the card', () => {
    vi.stubEnv('CIPHERMAX_DEVICE_MEMORY', `${BUDGETS_MIB.twoTokens}MiB`);
    return expectRightToken({ device }, [4]);
  });

  here('an abort is heard in the middle of a softmax, and the next one is right', async () => {
    const abort = new AbortController();
    vi.stubEnv('CIPHERMAX_DEVICE_MEMORY', `${BUDGETS_MIB.softmax}MiB`);
    const onProgress = ({ status, fraction }) =>
      status === 'softmax' && fraction > 0 && abort.abort(new Error('Enough.'));
    const service = await openSoftmaxService({ ...QUIET, device, onProgress });
    onTestFinished(() => service.close());
    await expect(service.run({ ...LONG, signal: abort.signal })).rejects.toThrow('Enough.');
    // The thread takes this only once it has dropped the long one, which would outlast the test.
    const result = await service.run(SMALL);
    expect(bitsOf(SMALL, result)).toBeGreaterThan(16);
    const [{ counters, device: used }] = result.reports!;
    expect(used).toContain(device);
    expect(counters.peakBytes).toBeLessThanOrEqual(BUDGETS_MIB.softmax * MIB);
    expect(counters.bytesToHost).toBeGreaterThan(10 * counters.resultBytes);
  });

  here('a softmax and a whole model are right through the queue, and a lost CUDA card loses no job', async () => {
    const { url } = await startRedis();
    const flags = [...TOY, '--device', device, '--model', compiled.server];
    const [client, worker] = await Promise.all([toyClient(url), startWorker(url, flags, { CUDA_FAULT: 'lost-once' })]);
    await client.expectRight();
    await eventually(() => expect(outcomes(worker)).toEqual(device === 'cuda:0' ? ['failed', 'done'] : ['done']));
    await expectRightToken({ redis: as('client', url) });
  });
});

test.skipIf(!HAS_CUDA_TOOLS)(
  'a worker whose card stays lost ends at once, and leaves the job to the next',
  async () => {
    const { url } = await startRedis();
    const [client, unlucky] = await Promise.all([
      toyClient(url),
      startWorker(url, TOY, { CUDA_FAULT: 'lost-for-good' }),
    ]);
    const answered = client.expectRight();
    expect(await unlucky.ended).toBe(1);
    expect(unlucky.stderr).toMatch(/^error: .*CUDA error 719.*does not open again/m);
    expect(outcomes(unlucky)).toEqual(['failed']);
    await toyWorker(url);
    await answered;
  },
);
