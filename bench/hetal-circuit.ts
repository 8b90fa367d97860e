// The HETAL softmax (Lee, Lee, Kim, Shin and Lee, ICML 2023), as a baseline: subtract an approximate maximum, take the
// exponential, and multiply by the inverse of the sum. It has the packing that Cho et al. give it in their comparison:
// the tree halves the number of ciphertexts, then of slots, and one ciphertext holds the sums of all rows.
import type { Stack, CircuitEvaluator } from '../he/evaluator.js';
import { multiply, pendingFor, reinterpret, squareTimes } from '../he/operations.js';
import { evaluatePolynomial, polynomialDepth } from '../he/polynomial/chebyshev.js';
import { evaluateNested } from '../he/polynomial/nested.js';
import { combine } from './hetal-comparison.js';
import { EXPONENTIAL_LEVEL, MAXIMUM_AMPLITUDE, SINE, SQUARINGS, SUM_LEVEL, type HetalPlan } from './hetal-plan.js';

/** Each row's maximum, in every slot of its lane. */
function rowMaxima<C extends Stack>(ev: CircuitEvaluator<C>, plan: HetalPlan, scores: readonly C[]): C {
  const { layout, tree, comparison } = plan;
  const { scale, slots } = ev.params;
  let survivors = scores;
  for (const { period, level, refresh } of tree) {
    const request = { slots: period, amplitude: MAXIMUM_AMPLITUDE, level, scale };
    const ready = (c: C): C => (refresh ? ev.rescale(ev.bootstrap(c, request)) : { ...c, level });
    const compare = (first: C, second?: C): C => {
      const a = ready(first);
      return comparison.maximum(ev, a, second ? ready(second) : ev.rotate(a, period / 2), level - comparison.depth);
    };
    const inputs = survivors;
    const pairs = { length: Math.ceil(inputs.length / 2) };
    const layer = (): C[] => Array.from(pairs, (_, i) => ev.scope(() => compare(inputs[2 * i], inputs[2 * i + 1])));
    survivors = ev.scope(layer, inputs === scores ? undefined : inputs);
  }
  // An error in the maximum cancels only if the whole row shares it, so the replicas are averaged.
  const replicas = slots / layout.lanes;
  const request = { slots: layout.lanes, amplitude: MAXIMUM_AMPLITUDE, level: EXPONENTIAL_LEVEL };
  const pending = ev.bootstrap(survivors[0], { ...request, scale: scale / replicas });
  return reinterpret(ev.sumSlots(pending, layout.lanes, true), 1 / replicas);
}

function exponential<C extends Stack>(ev: CircuitEvaluator<C>, plan: HetalPlan, x: C, maxima: C): C {
  const { params } = ev;
  const { form, gain, offset } = plan.exponential;
  const at = pendingFor(params, { level: EXPONENTIAL_LEVEL - 1, scale: params.scale });
  const w = ev.rescaledSum({ terms: combine(x, gain, maxima, -gain), constant: offset }, at);
  return squareTimes(ev, evaluateNested(ev, w, form), SQUARINGS);
}

/** A rough r from the bootstrapped sum, then r·(1 + ε + ε²) with ε = 1 − r·sum from the sum itself. */
function inverse<C extends Stack>(ev: CircuitEvaluator<C>, plan: HetalPlan, sum: C): C {
  const { scale } = ev.params;
  const [low, high] = plan.sums;
  const level = SUM_LEVEL + 1;
  const centered = ev.sum({ terms: [[sum, 1]], constant: -(low + high) / 2 }, sum);
  const sine = ev.bootstrap(reinterpret(centered, (2 * SINE.reach) / (high - low)), {
    slots: plan.layout.lanes,
    amplitude: SINE.amplitude,
    level: level + polynomialDepth(plan.inverse.length - 1),
    scale,
  });
  const r = evaluatePolynomial(ev, ev.rescale(sine), plan.inverse, { level, scale });

  // With t = r·sum, that is r²·sum·(t − 3) + 3r, which takes two levels of the sum.
  const left = multiply(ev, multiply(ev, r, r), sum);
  const t = multiply(ev, r, sum);
  const right = ev.sum({ terms: [[t, 1]], constant: -3 }, t);
  const at = { level: t.level, scale: left.scale * right.scale };
  return ev.rescaledSum({ products: [[left, right]], terms: [[r, 3]] }, at);
}

/** Takes single ciphertexts of scaled scores at the plan's input level, and frees them. */
export function hetalCircuit<C extends Stack>(ev: CircuitEvaluator<C>, plan: HetalPlan, scores: C[]): C[] {
  return ev.scope(() => {
    const maxima = ev.scope(() => rowMaxima(ev, plan, scores));
    const powers = scores.map((x) => ev.scope(() => exponential(ev, plan, x, maxima), x));
    const total = ev.sum({ terms: powers.map((y) => [y, 1]) }, powers[0]);
    const factor = ev.scope(() => inverse(ev, plan, ev.sumSlots(total, plan.layout.lanes, false)));
    return powers.map((y) => multiply(ev, y, factor));
  }, scores);
}
