// Ciphertext in, ciphertext out: the probabilities stay encrypted, and weigh an encrypted V.
import assert from 'node:assert/strict';
import { openClient, openEvaluator, planSoftmax } from 'ciphermax/he';

const params = process.argv[2];
const scores = [
  [2, 0, 0],
  [1, 3, 0],
  [-4, 0, 4],
];
// V has a row for each place, and two features.
const v = [
  [1, 0.5],
  [-1, 0.25],
  [0.5, -1],
];
const sees = (row, place) => place <= row;

// The product with V takes one level. At level 0 a result must lie within ±2; a second level lifts that limit.
const plan = planSoftmax({ rows: 3, dim: 3, range: [-4, 4], mask: sees, levelsLeft: 2, params });

const client = await openClient({ params });
// These scores are fresh, so they need none of the keys that refresh scores at a low level.
await client.makeKeys(plan, { refresh: false });
const encryptedScores = plan.packScores(scores).map((slots) => client.encrypt(slots, plan.input));
const encryptedFeatures = [0, 1].map((feature) => {
  const column = v.map((values) => values[feature]);
  return plan.packValues(scores.map(() => column)).map((slots) => client.encrypt(slots, { level: plan.levelsLeft }));
});

// This part reads public keys only. Between machines, `save` and `load` carry the ciphertexts.
const evaluator = await openEvaluator({ params });
const probabilities = await evaluator.softmax(plan, evaluator.load(client.save(encryptedScores)));
const outputs = await Promise.all(
  encryptedFeatures.map((values) => evaluator.weightedSum(plan, probabilities, values)),
);
await evaluator.close();

const features = outputs.map((output) => client.decrypt(output));
await client.close();
scores.forEach((row, r) => {
  const weights = row.map((score, place) => (sees(r, place) ? Math.exp(score) : 0));
  const sum = (term) => weights.reduce((total, weight, place) => total + weight * term(place), 0);
  console.log(`row ${r}:`, ...features.map((slots) => slots[r]));
  features.forEach((slots, f) => assert.ok(Math.abs(slots[r] - sum((place) => v[place][f]) / sum(() => 1)) < 2 ** -16));
});
