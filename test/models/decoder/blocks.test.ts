import { expect, test } from 'vitest';
import { Blocks } from '../../../models/blocks/blocks.js';
import { StreamNorms } from '../../../models/blocks/norms.js';
import { attentionMaskOf, NO_GAP } from '../../../models/blocks/positions.js';
import { StageTensors } from '../../../models/blocks/tensors.js';
import { calibrateModel } from '../../../models/compile/calibration.js';
import { openCheckpoint } from '../../../models/files/weights.js';
import { FloatPrimitives } from '../../../tensor/floats.js';
import { Operations, Factored } from '../../../tensor/operations.js';
import { worstError } from '../../compare.js';

const STORED = { 'norm.weight': [2, 3], 'norm.bias': [10, 20] };
const x = () => new Factored({ shape: [2, 1, 2], data: Float64Array.of(1, 3, 9, 5) });

function onFloats(ranges = {}) {
  const t = new Operations(new FloatPrimitives(ranges));
  const tensors = new StageTensors({ digest: '', weights: { read: (name) => Float32Array.from(STORED[name]) } }, '');
  const span = { past: 0, tokens: 2, gaps: NO_GAP };
  return { t, b: new Blocks(t, { tensors, norms: new StreamNorms(t, {}), span, causal: true }) };
}

test("a LayerNorm subtracts each row's mean, and adds its bias", () => {
  const { t, b } = onFloats();
  expect(worstError(t.valueOf(b.layerNorm(x(), 'norm', 0)).data, [8, 23, 12, 17])).toBeLessThan(1e-12);
});

test('the order of blocks changes no name of a range', () => {
  const [forward, backward] = [false, true].map((reversed) => {
    const ranges = {};
    const { t, b } = onFloats(ranges);
    const blocks = [() => b.rmsNorm(x(), 'norm', 0), () => b.add(x(), x(), 'one'), () => b.multiply(x(), x(), 'two')];
    for (const block of reversed ? blocks.reverse() : blocks) t.valueOf(block());
    return ranges;
  });
  expect(forward['two#multiply'][0]).toEqual([1, 81]);
  expect(backward).toEqual(forward);
});

test('two blocks cannot share a name, and so a range', () => {
  const { b } = onFloats();
  expect(() => b.add(b.add(x(), x(), 'sum'), x(), 'sum')).toThrow('sum#add');
});

test('a token sees later ones only if its family is not causal, and never a gap', () => {
  const seen = (causal: boolean) =>
    attentionMaskOf({ past: 0, tokens: 3, gaps: [[1, 2]] }, causal)
      .read()
      .join('');
  expect(seen(true)).toBe('100' + '110' + '101');
  expect(seen(false)).toBe('101' + '111' + '101');
});

test('short texts calibrate learned positions up to the end of the context, and no further', async () => {
  const { config, weights } = openCheckpoint('test/fixtures/families/gpt2');
  const read = (name: string) =>
    weights.read(name).map((value, i) => (name.includes('wpe') && i >= 32 * config.width ? 100 * value : value));
  const sequences = Array.from({ length: 4 }, () => Array(12).fill(5));
  const largest = async (context?: number) =>
    (await calibrateModel(config, { read }, sequences, { context })).later[0].ranges.state[0][1];
  expect(await largest()).toBeGreaterThan(50);
  expect(await largest(32)).toBeLessThan(5);
});
