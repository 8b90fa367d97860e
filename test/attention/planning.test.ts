import { mkdirSync, readdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { BackgroundPlanner } from '../../attention/planner/background.js';
import { NESTED_EXPONENTIALS, fitNested } from '../../attention/planner/nested-exponential.js';
import { choosePeaked, isPlanned, planPeaked } from '../../attention/planner/peaked.js';
import { loadPlan } from '../../attention/planner/plan-store.js';
import { choosePlan, planFor, queryOf, recall } from '../../attention/planner/planner.js';
import { countVisible, maskWhere, maskOfLengths } from '../../attention/softmax/mask.js';
import { planSchema } from '../../attention/softmax/plan.js';
import { planShape } from '../../cli/shape.js';
import { paramsNamed } from '../../he/params.js';
import { nestedValue } from '../../he/polynomial/nested.js';
import { cacheFolder } from '../../support/paths.js';

const params = paramsNamed('n16');
const layout = { rows: 4096, dim: 128, lanes: 4096 };
const ofWidth = (width: number) => ({ range: [-width, 0] as const });

test('a plan from the background is the one that a search in place gives, and the loop turns meanwhile', async () => {
  let turned = false;
  setImmediate(() => (turned = true));
  const planned = await new BackgroundPlanner().plan(params, layout, ofWidth(20));
  expect(turned).toBe(true);
  expect(planned).toEqual(choosePlan(queryOf(params, layout, ofWidth(20))));
  expect(planFor(params, layout, ofWidth(20))).toBe(planned);
});

test("so is the plan of a program's softmax, and an abort ends its search", async () => {
  const request = { lanes: 16, period: 1024, ciphertexts: 1, width: 64, peak: 20, bits: 12, level: 3 };
  const [planner, stop] = [new BackgroundPlanner(), new AbortController()];
  setImmediate(() => stop.abort(new Error('enough')));
  await expect(planner.planPeaked(params, request, stop.signal)).rejects.toThrow('enough');
  expect(isPlanned(params, request)).toBe(false);
  const planned = await planner.planPeaked(params, request);
  expect(planned!.plan).toEqual(choosePeaked(params, request)!.plan);
  expect(planPeaked(params, request)).toBe(planned);
});

test('a plan does not depend on the layers that were planned before it', async () => {
  const layer = { lanes: 64, period: 1024, ciphertexts: 1, width: 80, peak: 31, bits: 10, level: 2 };
  const others = [{ peak: 16.5 }, { width: 300 }, { peak: 33 }, { level: 4 }, { bits: 12 }, { period: 4096 }];
  const requests = [layer, ...others.map((other) => ({ ...layer, ...other }))];
  const alone = [];
  for (const request of requests) {
    vi.resetModules();
    const fresh = await import('../../attention/planner/peaked.js');
    alone.push(fresh.choosePeaked(params, request)!.plan);
  }
  expect(requests.map((request) => choosePeaked(params, request)!.plan)).toEqual(alone);
});

test('a plan is kept on disk for the next process, and a damaged one is not used', async () => {
  const query = queryOf(params, layout, ofWidth(22));
  const folder = join(cacheFolder(), 'plans');
  rmSync(folder, { recursive: true, force: true });
  expect(loadPlan(query)).toBeUndefined();
  const planned = await new BackgroundPlanner().plan(params, layout, ofWidth(22));
  expect(loadPlan(query)).toEqual(planned);
  expect(loadPlan(queryOf(params, layout, { ...ofWidth(22), bits: 12 }))).toBeUndefined();

  const path = join(folder, readdirSync(folder)[0]);
  writeFileSync(path, readFileSync(path, 'latin1').replace('"width":22', '"width":23'), 'latin1');
  expect(loadPlan(query)).toBeUndefined();
});

test('a full folder of plans loses its older half', async () => {
  const folder = join(cacheFolder(), 'plans');
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (let i = 0; i < 1024; i++) {
    writeFileSync(join(folder, `${i}.plan`), '');
    utimesSync(join(folder, `${i}.plan`), i, i);
  }
  await new BackgroundPlanner().plan(params, layout, ofWidth(19));
  expect(loadPlan(queryOf(params, layout, ofWidth(19)))).toBeDefined();
  const kept = readdirSync(folder);
  expect([kept.length, kept.includes('1023.plan'), kept.includes('0.plan')]).toEqual([512, true, false]);
});

test('an abort ends a search, and spares the one that waits behind it', async () => {
  const [planner, stop] = [new BackgroundPlanner(), new AbortController()];
  const aborted = planner.plan(params, layout, ofWidth(4000), stop.signal);
  const next = planner.plan(params, layout, ofWidth(21));
  setImmediate(() => stop.abort(new Error('enough')));
  await expect(aborted).rejects.toThrow('enough');
  expect((await next).plan.width).toBe(21);
  expect(recall(queryOf(params, layout, ofWidth(4000)))).toBeUndefined();
});

test('a search past its time limit is refused, with a remedy', async () => {
  const planned = new BackgroundPlanner(1).plan(params, layout, ofWidth(4001));
  await expect(planned).rejects.toMatchObject({ code: 'CANNOT_PLAN', message: expect.stringContaining('Narrow') });
});

test('a search that finds nothing says so from the background too', async () => {
  const planned = new BackgroundPlanner().plan(params, layout, { ...ofWidth(16), bits: 45 });
  await expect(planned).rejects.toMatchObject({ code: 'CANNOT_PLAN', message: expect.stringContaining('45 bits') });
});

test('the planning of a shape with billions of places can be aborted between its jobs', async () => {
  const stop = new AbortController();
  const shape = { rows: 16384, dim: 262144, causal: true, algorithm: 'auto', ...ofWidth(8) } as const;
  await planShape(params, { ...shape, rows: 8 });
  const parts = planShape(params, { ...shape, signal: stop.signal });
  setImmediate(() => stop.abort(new Error('enough')));
  await expect(parts).rejects.toThrow('enough');
});

test('masks by bytes agree with masks by bits', () => {
  const shapes = fc.integer({ min: 1, max: 40 }).chain((dim) => fc.tuple(fc.constant(dim), fc.array(fc.nat(dim))));
  const check = ([dim, lengths]: [number, number[]]) => {
    const mask = maskOfLengths(lengths.length, dim, (row) => lengths[row]);
    expect(mask).toEqual(maskWhere(lengths.length * dim, (i) => i % dim < lengths[Math.floor(i / dim)]));
    expect(lengths.map((_, row) => countVisible(mask, row * dim, (row + 1) * dim))).toEqual(lengths);
  };
  fc.assert(fc.property(shapes, check), { numRuns: 200 });
});

test.each(NESTED_EXPONENTIALS)(
  'the nested exponential for ±$reach has the error that it claims',
  ({ reach, error }) => {
    for (const [halfWidth, gain] of [
      [reach, 60],
      [reach - 0.5, 0.25],
    ]) {
      const form = fitNested(halfWidth, gain);
      const errors = Array.from({ length: 801 }, (_, i) => {
        const u = i / 200 - 2;
        return Math.abs(nestedValue(form, u) / (gain * Math.exp(halfWidth * (u / 2 - 1))) - 1);
      });
      expect(Math.max(...errors)).toBeLessThan(error);
      expect(Math.max(...errors)).toBeGreaterThan(error / 2);
    }
  },
);

test('a layer takes the nested exponential', () => {
  const { plan } = planFor(params, layout, ofWidth(128));
  expect(planSchema.parse(plan).nested).toEqual(expect.objectContaining({ excess: 1 }));
  expect(planSchema.safeParse({ ...plan, nested: { ...plan.nested, rows: [[1, 2]] } }).success).toBe(false);
});
