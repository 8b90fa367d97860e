// Writes plan.json, the circuit that the Lattigo peer runs: the first release's cheapest at the peer's scale. It is
// kept in a file so that the peer's figures do not move when the planner is tuned.
// Run `npx tsx` on this file, then Prettier.
import { writeFileSync } from 'node:fs';
import { planFor } from '../../../attention/planner/planner.js';
import { createParams } from '../../../he/params.js';

// The scale of engine.go. This length allows 20 levels; plans for a longer chain are no faster in Lattigo.
const primeBits = [57, ...Array<number>(28).fill(55)];
const params = createParams({ name: 'lattigo', logDegree: 16, scaleBits: 55, primeBits });
const { plan } = planFor(params, { rows: 4096, dim: 128, lanes: 4096 }, { range: [-128, 0], bits: 16, stable: true });
writeFileSync(new URL('plan.json', import.meta.url), JSON.stringify(plan));
