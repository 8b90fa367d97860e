import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SplitSession } from '../../../models/onnx/split-session.js';
import { compareWithRuntime, floats, ort } from './graphs.js';
import { expectSameAsKernel, runKernel, single } from './kernel.js';

const [TOKENS, EXPERTS, WIDTH] = [3, 4, 32];
const times = (tensor, factor) =>
  new ort.Tensor(
    'float32',
    tensor.data.map((x) => x * factor),
    tensor.dims,
  );
const bytes = (dims) =>
  new ort.Tensor(
    'uint8',
    Uint8Array.from(floats(dims).data, (x: number) => 128 + 127 * x),
    dims,
  );
const GATED = {
  activation_type: 'swiglu',
  swiglu_fusion: 1,
  activation_alpha: 1.7,
  activation_beta: 1,
  swiglu_limit: 2,
};

const routed = () => ({ input: floats([TOKENS, WIDTH]), router: times(floats([TOKENS, EXPERTS]), 3) });

const plainInputs = () => ({
  ...routed(),
  fc1: times(floats([EXPERTS, 2 * WIDTH, WIDTH]), 0.3),
  bias1: floats([EXPERTS, 2 * WIDTH]),
  fc2: times(floats([EXPERTS, WIDTH, WIDTH]), 0.3),
});

function quantizedInputs(bits: number, block = 0) {
  const scales = (rows) => times(floats(block ? [EXPERTS, rows, WIDTH / block] : [EXPERTS, rows]), 2 ** -bits);
  const weights = (rows) => bytes([EXPERTS, rows, (WIDTH * bits) / 8]);
  return {
    ...routed(),
    fc1: weights(2 * WIDTH),
    scales1: scales(2 * WIDTH),
    bias1: false,
    fc2: weights(WIDTH),
    scales2: scales(WIDTH),
  };
}

describe("a fused mixture of experts hands out its router's softmax", () => {
  const routing = fc.record({ k: fc.integer({ min: 1, max: 3 }), normalize_routing_weights: fc.nat(1) });

  it('and equals the kernel of MoE', async () => {
    const property = fc.asyncProperty(routing, (c) =>
      expectSameAsKernel(single('com.microsoft.MoE', plainInputs(), ['y'], { ...GATED, ...c })),
    );
    await fc.assert(property, { numRuns: 12 });
  });

  it('and equals the kernel of QMoE', async () => {
    const property = fc.asyncProperty(routing, fc.constantFrom(4, 8), fc.constantFrom(0, 16), (c, bits, block) => {
      const format = {
        expert_weight_bits: bits,
        quant_type: 'int',
        weights_prepacked: 0,
        ...(block && { block_size: block }),
      };
      return expectSameAsKernel(
        single('com.microsoft.QMoE', quantizedInputs(bits, block), ['y'], { ...GATED, ...c, ...format }),
        1e-4,
      );
    });
    await fc.assert(property, { numRuns: 16 });
  });

  it.for(['MoE', 'QMoE'])('and %s routes by the result, which may hold zeros and noise below them', async (op) => {
    const inputs = op === 'MoE' ? plainInputs() : quantizedInputs(4);
    const [model, feeds] = single(`com.microsoft.${op}`, inputs, ['y'], { ...GATED, k: 2 });
    const rows = (row) => Array(TOKENS).fill(row).flat();
    const split = await SplitSession.open(ort, model);
    const { y } = await split.run(feeds, async () => Float64Array.from(rows([0, -1e-7, 1, 0])));
    const router = new ort.Tensor('float32', rows([-90, -90, 0, -90]), [TOKENS, EXPERTS]);
    const expected = (await runKernel([model, { ...feeds, router }])).y.data;
    expected.forEach((value, i) => expect(y.data[i]).toBeCloseTo(value, 5));
  });

  it('unless it is given its weights, when it has none', async () => {
    const skipped = Object.fromEntries([7, 8, 9, 10, 11, 12, 13].map((i) => [`input${i}`, false]));
    const weights = new ort.Tensor('float32', floats([TOKENS, EXPERTS]).data.map(Math.abs), [TOKENS, EXPERTS]);
    const [model, feeds] = single('com.microsoft.QMoE', { ...quantizedInputs(4), ...skipped, weights }, ['y'], {
      ...GATED,
      k: 2,
    });
    expect(await compareWithRuntime(model, feeds)).toEqual({ error: 0, layers: [] });
    const [once, twice] = await Promise.all(
      [1, 2].map((factor) => runKernel([model, { ...feeds, weights: times(weights, factor) }])),
    );
    once.y.data.forEach((value, i) => expect(twice.y.data[i]).toBeCloseTo(2 * value, 4));
  });
});
