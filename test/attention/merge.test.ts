import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import { checkRequest, packScores, partsOf } from '../../attention/service/request.js';
import { unpackSlots } from '../../attention/softmax/packing.js';
import { paramsNamed } from '../../he/params.js';
import { orAbort } from '../../support/signals.js';
import type { SoftmaxRequest } from '../../attention/service/service.js';
import { CiphermaxError } from '../../support/errors.js';
import { RequestPool } from '../../attention/service/request-pool.js';
import { Lockstep } from '../../plugin/batch/lockstep.js';
import { mergeRequests } from '../../attention/service/merge.js';
import { bitsOf, sampleRequest } from '../../scripts/queue/sample.js';

afterEach(() => void vi.useRealTimers());

function plainService(before = async (_request: SoftmaxRequest): Promise<unknown> => _request) {
  const run = vi.fn(async (request: SoftmaxRequest) => {
    checkRequest(request);
    await before(request);
    return { probabilities: plainSoftmax(request.scores, request.dim), bootstraps: 3 };
  });
  const shapes = () => run.mock.calls.map(([{ rows, dim, range }]) => [rows, dim, ...range]);
  return { simulated: true, run, close: vi.fn(async () => {}), shapes };
}

/** What a small request's ciphertext would hold, place by place, counted from the top of its range. */
async function packedBelowTop(request: SoftmaxRequest) {
  const params = paramsNamed('insecure-n12');
  const [part] = await partsOf(params, request);
  const places = new Float64Array(request.scores.length).fill(-Infinity);
  unpackSlots(part.layout, 0, packScores(params, request, part, 0), places);
  return places.map((value) => value + request.range[0] / 2);
}

async function shapesSent(requests: SoftmaxRequest[]) {
  const service = plainService();
  await Promise.all(requests.map(mergeRequests(service, 5).run));
  return service.shapes();
}

test('any concurrent requests each get their own softmax, and the bootstraps add up', async () => {
  const size = fc.integer({ min: 1, max: 9 });
  const shape = fc.record({
    seed: fc.nat(),
    rows: size,
    dim: size,
    width: size,
    top: fc.double({ min: -99, max: 99, noNaN: true }),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(shape, { minLength: 1 }), async (shapes) => {
      const requests = shapes.map(({ seed, rows, dim, width, top }) => {
        const scores = sampleRequest(seed, rows, dim, width).scores.map((x, i) => (i % 5 === 4 ? -Infinity : x + top));
        scores[0] = top - width;
        return { scores, rows, dim, range: [top - width, top] as const };
      });
      const service = plainService();
      const results = await Promise.all(requests.map(mergeRequests(service, 1).run));
      results.forEach((result, i) => expect(bitsOf(requests[i], result)).toBeGreaterThan(40));
      expect(results.reduce((sum, { bootstraps }) => sum + bootstraps, 0)).toBe(3 * service.run.mock.calls.length);
    }),
  );
});

test('short rows are padded, and scores are moved by their declared range alone', async () => {
  const service = plainService();
  const { run } = mergeRequests(service, 5);
  await Promise.all([
    run({ scores: Float32Array.of(1, 2), rows: 1, dim: 2, range: [0, 8] }),
    run({ scores: Float64Array.of(-3, -4, -5), rows: 1, dim: 3, range: [-13, -1] }),
  ]);
  const scores = Float64Array.of(-2, -3, -4, -7, -6, -Infinity);
  expect(service.run.mock.calls).toMatchObject([[{ rows: 2, dim: 3, range: [-12, 0] }]]);
  expect(await packedBelowTop(service.run.mock.calls[0][0])).toEqual(scores);
});

test('a request that is merged twice is read once to check it, and shifted only as it is packed', async () => {
  const service = plainService();
  const merged = mergeRequests(service, 5);
  const group = new Lockstep(new RequestPool(merged), 2);
  const request = (top: number) => ({
    scores: Float64Array.of(top - 1),
    rows: 1,
    dim: 1,
    range: [top - 4, top] as const,
  });
  await Promise.all([group.run(request(1e9)), group.run(request(-7)), merged.run(request(30))]);
  const [[sent]] = service.run.mock.calls;
  expect([[...sent.scores], [...(await packedBelowTop(sent))]]).toEqual([
    [1e9 - 1, -8, 29],
    [-1, -1, -1],
  ]);

  let reads = 0;
  const scores: any = {
    length: 1,
    get 0() {
      return (reads++, -1);
    },
  };
  const idle = {
    ...service,
    run: async (each) => (checkRequest(each), { probabilities: Float64Array.of(1), bootstraps: 0 }),
  };
  await new Lockstep(new RequestPool(mergeRequests(idle, 1)), 1).run({ ...request(0), scores });
  expect(reads).toBe(1);
});

test('requests stay apart where sharing would cost more time or accuracy', async () => {
  const small = sampleRequest(1, 2, 4);
  expect(await shapesSent([small, { ...small, algorithm: 'auto', label: 'other' }])).toHaveLength(1);
  expect(await shapesSent([small, sampleRequest(1, 2, 4, 64)])).toHaveLength(2);
  expect(await shapesSent([small, { ...small, bits: 10 }, { ...small, algorithm: 'a' }])).toHaveLength(3);
  expect(await shapesSent([sampleRequest(1, 1, 16_384), sampleRequest(1, 64, 4)])).toHaveLength(2);
});

test('a bad request spoils no other', async () => {
  const service = plainService(
    async ({ dim }) => dim === 7 && Promise.reject(new CiphermaxError('CANNOT_PLAN', 'No.')),
  );
  const good = sampleRequest(1, 2, 4);
  const requests = [good, { ...good, range: [-1, 0] as const }, { ...good, rows: 3 }, sampleRequest(2, 1, 7)];
  expect(await Promise.allSettled(requests.map(mergeRequests(service, 5).run))).toMatchObject([
    { value: { probabilities: plainSoftmax(good.scores, 4) } },
    ...['OUT_OF_RANGE', 'BAD_ARGUMENT', 'CANNOT_PLAN'].map((code) => ({ reason: { code } })),
  ]);
});

test("the service's own failure reaches every caller, and is not tried again", async () => {
  const service = plainService(() => Promise.reject(new CiphermaxError('QUEUE_FAILED', 'Down.')));
  const results = await Promise.allSettled(
    [1, 2].map((n) => sampleRequest(n, 1, 2)).map(mergeRequests(service, 5).run),
  );
  expect(results).toMatchObject(Array(2).fill({ reason: { code: 'QUEUE_FAILED' } }));
  expect(service.run).toHaveBeenCalledOnce();
});

test.each([1, 2])('an abort ends its own call at once, and the job only when all %i are gone', async (aborts) => {
  let finish!: () => void;
  const service = plainService(({ signal }) => orAbort(new Promise<void>((resolve) => (finish = resolve)), signal!));
  const { run } = mergeRequests(service, 5);
  const stops = [0, 1, 2].map(() => new AbortController());
  const calls = stops.map(({ signal }, seed) => run({ ...sampleRequest(seed, 1, 2), signal }).catch((error) => error));
  stops[0].abort('early');
  await vi.waitFor(() => expect(service.shapes()).toEqual([[2, 2, -16, 0]]), { timeout: 60_000 });
  for (let i = 1; i <= aborts; i++) stops[i].abort('late');
  expect([await calls[0], await calls[1]]).toEqual(['early', 'late']);
  expect(service.run.mock.calls[0][0].signal!.aborted).toBe(aborts === 2);
  finish();
  expect(await calls[2]).toEqual(aborts === 2 ? 'late' : expect.objectContaining({ bootstraps: 3 }));
});

test('a request waits as long as was set, but a lone caller only a fiftieth of its last call', async () => {
  vi.useFakeTimers();
  const service = plainService(() => new Promise((resolve) => setTimeout(resolve, 400)));
  const { run } = mergeRequests(service, 100);
  const sentAfter = async (ms: number) => (await vi.advanceTimersByTimeAsync(ms), service.run.mock.calls.length);
  const request = sampleRequest(1, 1, 2);
  void run(request);
  expect([await sentAfter(99), await sentAfter(1), await sentAfter(400)]).toEqual([0, 1, 1]);
  void run(request);
  expect([await sentAfter(9), await sentAfter(1)]).toEqual([1, 2]);
  void run(request);
  await sentAfter(60);
  void run(request);
  expect([await sentAfter(39), await sentAfter(1)]).toEqual([2, 3]);
  expect(service.shapes().map(([rows]) => rows)).toEqual([1, 1, 2]);
});

test('closing leaves no request waiting, 0 turns merging off, and a bad wait is refused', async () => {
  const service = plainService();
  const merged = mergeRequests(service, 60_000);
  const call = merged.run(sampleRequest(1, 1, 2));
  await merged.close();
  expect([service.shapes().length, service.close.mock.calls.length, (await call).bootstraps]).toEqual([1, 1, 3]);
  expect(mergeRequests(service, 0)).toBe(service);
  for (const wait of [-1, NaN, 1e9, '5' as any]) expect(() => mergeRequests(service, wait)).toThrow(/mergeWait/);
});

test('callers in lockstep go out when the last has asked or left', async () => {
  const service = plainService();
  const group = new Lockstep(new RequestPool(service), 3);
  const calls = [1, 2].map((seed) => group.run(sampleRequest(seed, 1, 2)));
  expect(service.shapes()).toEqual([]);
  group.leave();
  await Promise.all(calls);
  await Promise.all([3, 4].map((seed) => group.run(sampleRequest(seed, 2, 2))));
  expect(service.shapes().map(([rows]) => rows)).toEqual([2, 4]);
});
