import { describe, expect, it } from 'vitest';
import { hookSession } from '../../plugin/softmax/index.js';
import { worstError } from '../compare.js';
import { floats, graph, model, node, oldOrt, ort } from '../models/onnx/graphs.js';
import { testService } from './support.js';

const bytes = model(graph([node('Softmax', ['x'], ['y']), node('Neg', ['y'], ['z'])], { x: floats([1]) }, ['y', 'z']));
const scores = (values: number[], dims = [1, values.length]) => ({ x: new ort.Tensor('float32', values, dims) });
const LOWEST = -3.4028234663852886e38;

describe.for([
  ['1.30', ort],
  ['1.14', oldOrt],
])('a bare session on runtime %s', ([, runtime]) => {
  it('answers as the stock session does, and closes the service on release', async () => {
    const service = testService();
    const session: any = await hookSession(runtime, bytes, service.open, { range: [-8, 8] });
    const feeds = { x: floats([2, 5]) };
    const expected = await (await runtime.InferenceSession.create(bytes)).run(feeds);
    const actual = await session.run(feeds, ['z']);
    expect(Object.keys(actual)).toEqual(['z']);
    expect(actual.z).toBeInstanceOf(runtime.Tensor);
    expect(worstError(actual.z.data, expected.z.data)).toBeLessThan(1e-6);
    expect([session.inputNames, session.outputNames]).toEqual([['x'], ['y', 'z']]);
    await session.release();
    expect(service.closed).toBe(1);
  });
});

describe('what a session sends', () => {
  const open = async (options, service = testService(2 ** -18)) => ({
    service,
    session: (await hookSession(ort, bytes, service.open, options)) as any,
  });

  it('is every head and the whole batch in one call, moved by public shifts only', async () => {
    const { session, service } = await open({ samples: [scores([100, 102, -50, -48], [1, 2, 1, 2])] });
    await session.run(scores([101, 103, -49, -52, 99, 100, -47, -48], [2, 2, 1, 2]));
    expect(service.requests).toMatchObject([{ rows: 4, dim: 2, range: [-12, 0] }]);
    expect([...service.requests[0].scores]).toEqual([-6, -4, -6, -9, -8, -7, -4, -5]);
  });

  it.for([-10000, -65504, LOWEST, -Infinity])(
    'masks a place that had %d added, and gives it exactly 0',
    async (mask) => {
      const { session, service } = await open({ range: [-8, 8] });
      const { y } = await session.run(scores([1, 3 + mask, 1]));
      expect(service.requests[0].scores[1]).toBe(-Infinity);
      expect(y.data[1]).toBe(0);
    },
  );

  it('spreads a row of padding evenly, as the stock softmax does', async () => {
    const { session } = await open({ range: [-8, 8] });
    expect([...(await session.run(scores([LOWEST, -Infinity, LOWEST]))).y.data]).toEqual([0.5, 0, 0.5]);
  });

  it.for([
    [9.5, /9\.5 in layer 1 of 1 is outside the public range \[-8, 8\].*calibrate.*widen/],
    [-4000, /-4000 in layer 1 of 1/],
    [NaN, /layer 1 of 1 is NaN/],
    [Infinity, /layer 1 of 1 is Infinity/],
  ] as const)('is nothing when a score is %d', async ([score, message]) => {
    const { session, service } = await open({ range: [-8, 8] });
    const error = { code: 'OUT_OF_RANGE', message: expect.stringMatching(message) };
    await expect(session.run(scores([0, score]))).rejects.toMatchObject(error);
    expect(service.requests).toEqual([]);
  });

  it('has a wider range from then on if widening is allowed, with a warning', async () => {
    const events: any[] = [];
    const { session, service } = await open({
      range: [-8, 8],
      onOutOfRange: 'widen',
      onProgress: (e) => events.push(e),
    });
    for (const score of [1, 20, 1]) await session.run(scores([0, score]));
    expect(service.requests.map(({ range }) => -range[0])).toEqual([16, 48, 48]);
    expect(session.encryption.stats.widenings).toBe(1);
    expect(events).toEqual([{ status: 'warning', message: expect.stringContaining('from 16 to 48') }]);
    await expect(session.run(scores([0, 3000]))).rejects.toThrow('wider than 4096');
  });

  it('needs exactly one source of ranges', async () => {
    await expect(open({})).rejects.toThrow('Give one of');
    await expect(open({ range: [0, 1], samples: [scores([0])] })).rejects.toThrow('Give one of');
  });
});
