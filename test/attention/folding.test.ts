import fc from 'fast-check';
import { expect, test } from 'vitest';
import { packScores, partsOf } from '../../attention/service/request.js';
import { SimulatedService } from '../../attention/service/simulated-service.js';
import { paramsNamed } from '../../he/params.js';
import { paperRows } from '../../bench/score-samples.js';
import { TOY } from '../he/kit.js';
import { accuracyOf } from './support.js';

const params = paramsNamed(TOY);
const [dim, range] = [64, [-16, 0] as const];

/** Each row sees a window of its own, which may be empty. */
function requestFor(windows: [number, number][]) {
  const scores = paperRows(windows.length, dim, range, 1).map((score, i) => {
    const [start, length] = windows[Math.floor(i / dim)];
    return i % dim >= start && i % dim < start + length ? score : -Infinity;
  });
  return { scores, rows: windows.length, dim, range };
}

test('under any windows, folding loses no score and mixes no rows', async () => {
  const service = new SimulatedService(params);
  const window = fc.tuple(fc.nat(8), fc.nat(dim));
  let folds = 0;
  const check = async (windows) => {
    const request = requestFor(windows);
    const [part] = await partsOf(params, request);
    if (part.layout.pairs) folds++;
    const packed = part.ciphertexts.flatMap((_, index) => [...packScores(params, request, part, index)]);
    const visible = request.scores.filter(Number.isFinite).map((score) => score + 8);
    expect(Float64Array.from(packed).filter(Boolean).sort()).toEqual(visible.filter(Boolean).sort());
    expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan(part.bits);
  };
  const tables = fc.array(window, { minLength: 65, maxLength: 256, size: 'max' });
  await fc.assert(fc.asyncProperty(tables, check), { seed: 1, numRuns: 12, endOnFailure: true });
  expect(folds).toBeGreaterThan(6);
});
