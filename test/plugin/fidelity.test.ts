import { describe, expect, it } from 'vitest';
import { describeFidelity } from '../../cli/commands/fidelity.js';
import { chooseModel } from '../../plugin/softmax/choose-model.js';
import { measureFidelity } from '../../plugin/softmax/fidelity.js';
import { formatPage } from '../../plugin/fidelity/page.js';
import { tokenize } from '../../plugin/host.js';
import { encryptModel } from '../../plugin/softmax/load.js';
import { testService } from './support.js';

async function reportWithNoise(noise: number, name = 'demo') {
  const { tokenizer, loadPlain, loadSplit } = await chooseModel({ dtype: 'fp32' });
  const split = await loadSplit();
  const encrypted = await encryptModel(split, async () => tokenizer, testService(noise).open, { widen: true });
  const ids = tokenize(tokenizer, 'The old woman went into the wood, and there she found a little house.');
  return measureFidelity({ model: name, params: 'n16' }, await loadPlain(), split, encrypted, ids);
}

describe('the fidelity report', () => {
  it('finds the noise that the service adds, in each layer and in the logits', async () => {
    const [fine, rough] = [await reportWithNoise(2 ** -18), await reportWithNoise(2 ** -3)];
    expect(fine.layers.map(({ label }) => label)).toEqual(['layer 1 of 2', 'layer 2 of 2', 'the vocabulary softmax']);
    for (const { worstBits, low, high, width } of fine.layers) {
      expect(worstBits).toBeCloseTo(18, 1);
      expect(high - low).toBeGreaterThan(0);
      expect(high - low).toBeLessThan(width);
    }
    expect(fine.output.relativeError).toBeLessThan(1e-3);
    expect(fine.language!.top1Agreement).toBe(1);
    expect(Math.abs(fine.language!.perplexityChange)).toBeLessThan(1e-3);
    // Far below the 512 of a guess only if each position is scored on the token after it.
    expect(fine.language!.plainPerplexity).toBeLessThan(50);
    expect(rough.output.relativeError).toBeGreaterThan(1e-2);
    expect(rough.language!.top1Agreement).toBeLessThan(1);
    expect(rough.language!.plainPerplexity).toBe(fine.language!.plainPerplexity);
  });

  it('marks simulated figures, and only those', async () => {
    const report = await reportWithNoise(0);
    expect(JSON.parse(JSON.stringify(report))).toEqual({ ...report, simulated: true });
    for (const format of [describeFidelity, formatPage]) {
      expect(format(report)).toContain('SIMULATED');
      expect(format({ ...report, simulated: false })).toContain('real ciphertexts, with the parameters n16');
    }
  });

  it('keeps a name as text on a page that loads nothing', async () => {
    const page = formatPage(await reportWithNoise(2 ** -18, '</title><script>alert(1)</script>'));
    expect(page).not.toMatch(/<script|src=|href=|url\(|NaN/);
    expect(page.match(/<svg/g)).toHaveLength(3);
  });
});
