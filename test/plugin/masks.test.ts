import { describe, expect, it } from 'vitest';
import { makeConstant } from '../../models/onnx/write.js';
import { hookSession } from '../../plugin/softmax/index.js';
import { HookedSession } from '../../plugin/softmax/hooked-session.js';
import { refusePrivateMasks } from '../../plugin/softmax/private-masks.js';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import { SplitSession } from '../../models/onnx/split-session.js';
import { worstError } from '../compare.js';
import { graph, model, node, ort } from '../models/onnx/graphs.js';
import { HOSTS, loadGenerator, testService } from './support.js';

const row = (...values: number[]) => new ort.Tensor('float32', values, [1, values.length]);
const ids = (...values: number[]) => new ort.Tensor('int64', values.map(BigInt), [1, values.length]);
const number = (name: string, ...values: number[]) => makeConstant(name, Float32Array.from(values), [values.length]);
const token = (name: string, value: number) => makeConstant(name, BigInt64Array.of(BigInt(value)), []);
const FEEDS = { x: row(1, 2, 3), input_ids: ids(5, 7, 9), attention_mask: ids(1, 0, 1) };

/** `nodes` turn the feeds into the scores "s". */
const softmaxOf = (nodes: any[]) => model(graph([...nodes, node('Softmax', ['s'], ['y'])], FEEDS, ['y']));

async function open(nodes: any[], options: object = { range: [-8, 8] }) {
  const [service, warnings] = [testService(), [] as string[]];
  const onProgress = (event) => event.status === 'warning' && warnings.push(event.message);
  const session: any = await hookSession(ort, softmaxOf(nodes), service.open, { ...options, onProgress });
  return { service, warnings, run: async (feeds = {}) => (await session.run({ ...FEEDS, ...feeds })).y.data };
}

const AS_GIVEN = [node('Identity', ['x'], ['s'])];
const fill = (value: number) => [number('m', value), node('Where', ['hidden', 'm', 'x'], ['s'])];
const tokenIs = (id: number) => [token('t', id), node('Equal', ['input_ids', 't'], ['hidden'])];
/** Adds (flags - 1) times `size`. */
const addFlags = (flags: string, size: number) => [
  number('one', 1),
  number('m', size),
  node('Cast', [flags], ['f'], { to: 1 }),
  node('Sub', ['f', 'one'], ['g']),
  node('Mul', ['g', 'm'], ['bias']),
  node('Add', ['x', 'bias'], ['s']),
];

describe('a very low score', () => {
  it.for([-5001, -6000, -8500, -12000, -30000, -50000, -1e6])(
    'of %d is out of range, and nothing is sent',
    async (score) => {
      const { run, service } = await open(AS_GIVEN);
      await expect(run({ x: row(0, score, 1) })).rejects.toMatchObject({ code: 'OUT_OF_RANGE' });
      expect(service.requests).toEqual([]);
    },
  );

  it.for([-20000, -75504, -131008, -1e9, -1.25e8])('near %d, a usual mask or two, is masked', async (mask) => {
    const { run, service } = await open(AS_GIVEN);
    expect([...(await run({ x: row(1, mask + 3, 1) }))]).toEqual([0.5, 0, 0.5]);
    expect(service.requests[0].scores[1]).toBe(-Infinity);
  });

  it.for([
    [-6000, { samples: [{ ...FEEDS, x: row(-6000, -6003, -6001) }] }],
    [-10000, { range: [-10008, -9992] }],
  ] as const)('of %d counts as a score where the range holds it', async ([low, options]) => {
    const { run } = await open(AS_GIVEN, options);
    const expected = [1, Math.E, 1].map((weight) => weight / (2 + Math.E));
    expect(worstError(await run({ x: row(low, low + 1, low) }), expected)).toBeLessThan(1e-6);
  });

  it("is masked near the graph's own constant, but not near a mere scale or offset", async () => {
    const { run, warnings } = await open(addFlags('attention_mask', 1e6));
    expect([(await run())[1], warnings]).toEqual([0, []]);
    for (const [op, value, x] of [
      ['Mul', 3e4, -1],
      ['Add', -3e4, 0],
    ] as const) {
      const other = await open([number('c', value), node(op, ['x', 'c'], ['s'])]);
      await expect(other.run({ x: row(x, x, x) })).rejects.toMatchObject({ code: 'OUT_OF_RANGE' });
      expect(other.warnings).toEqual([]);
    }
  });
});

describe('a mask that depends on the tokens', () => {
  const above = [token('t', 6), node('Greater', ['input_ids', 't'], ['hidden'])];
  const branch = (nodes: any[]) =>
    graph([...nodes.slice(0, -1), { ...nodes.at(-1), outputs: ['inner'] }], {}, ['inner']);
  const inBranch = [
    token('yes', 1),
    node('Cast', ['yes'], ['choice'], { to: 9 }),
    node('If', ['choice'], ['s'], { then_branch: branch([...above, ...fill(-1e9)]), else_branch: branch(AS_GIVEN) }),
  ];
  it.for<[string, any[], string]>([
    ['one token', [...tokenIs(7), ...fill(-Infinity)], 'where the token 7 stands'],
    ['a comparison', [...above, ...fill(-10000)], '"input_ids"'],
    ['flags times a constant', [...above, ...addFlags('hidden', 10000)], '"input_ids"'],
    ['the scores themselves', [number('two', 2), node('Less', ['x', 'two'], ['hidden']), ...fill(-1e9)], '"x"'],
    [
      'a table',
      [
        number('table', 0, 0, 0, 0, 0, 0, 0, -1e9, 0, 0),
        node('Gather', ['table', 'input_ids'], ['bias']),
        node('Add', ['x', 'bias'], ['s']),
      ],
      '"input_ids"',
    ],
    [
      'a logarithm',
      [
        ...above,
        node('Cast', ['hidden'], ['f'], { to: 1 }),
        node('Log', ['f'], ['bias']),
        node('Add', ['x', 'bias'], ['s']),
      ],
      '"input_ids"',
    ],
    ['a branch', inBranch, '"input_ids"'],
  ])('through %s is refused before anything is sent', async ([, nodes, cause]) => {
    const service = testService();
    await expect(hookSession(ort, softmaxOf(nodes), service.open, { range: [-8, 8] })).rejects.toMatchObject({
      code: 'UNSUPPORTED_MODEL',
      message: expect.stringMatching(`${cause}.*the worker would see`),
    });
    expect(service.opened).toBe(0);
  });

  async function guarded(nodes: any[], padding: object) {
    const hooked = new HookedSession(ort, await SplitSession.open(ort, softmaxOf(nodes)));
    hooked.softmax = async (_, { scores, dim }) => plainSoftmax(scores, dim);
    refusePrivateMasks(new Map([['model', hooked]]), padding);
    return async (feeds: object) => [
      ...((await hooked.session.run({ ...FEEDS, x: row(0, 0, 0), ...feeds })).y.data as any),
    ];
  }

  it('may hide the token that pads at the ends of a row, but not inside it', async () => {
    const nodes = [...tokenIs(7), ...fill(-1e9)];
    await expect(guarded(nodes, { token: 0 })).rejects.toThrow('where the token 7 stands');
    const run = await guarded(nodes, { token: 7 });
    expect(await run({ input_ids: ids(7, 5, 7) })).toEqual([0, 1, 0]);
    await expect(run({ input_ids: ids(5, 7, 9) })).rejects.toThrow('padding token');
  });

  it('is refused too where the host has made it from a padding token inside the text', async () => {
    const run = await guarded(addFlags('attention_mask', 1e6), { token: 7, hostInfersMask: true });
    await expect(run({ input_ids: ids(5, 7, 9), attention_mask: ids(1, 0, 1) })).rejects.toThrow('padding token');
    expect(await run({ input_ids: ids(5, 9, 7), attention_mask: ids(1, 1, 0) })).toEqual([0.5, 0.5, 0]);
    expect(await run({ input_ids: ids(5, 7, 9), attention_mask: ids(1, 1, 1) })).toHaveLength(3);
  });

  it.for(HOSTS)('is not found in a causal model on $name', async (host) => {
    const heard: any[] = [];
    await loadGenerator(host, { range: [-64, 64], onProgress: (event) => heard.push(event.status) });
    expect(heard).not.toContain('warning');
  });
});
