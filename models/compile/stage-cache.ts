// The plans of a model's stages in the user's cache folder. Placing a layer takes about half a second.
import { z } from 'zod';
import type { Format } from '../../he/formats/container.js';
import { cachePlan, readCachedPlan } from '../../he/formats/plan-cache.js';
import type { StagePlan } from './stage-plan.js';

interface StoredStage {
  readonly plan: Omit<StagePlan, 'matrixBytes'>;
  readonly matrixBytes: [string, number][];
}

/** Only the build that wrote a plan reads it, and the checksum covers it. */
const FORMAT: Format<StoredStage> = {
  kind: 'cached stage',
  version: 1,
  header: z.object({ plan: z.custom<StoredStage['plan']>(), matrixBytes: z.array(z.tuple([z.string(), z.number()])) }),
};

/** `facts` are all that the plan depends on, as plain data. */
export function cachedStage(facts: unknown, make: () => StagePlan): StagePlan {
  const name = JSON.stringify(facts);
  const stored = readCachedPlan(FORMAT, name);
  if (stored) return { ...stored.plan, matrixBytes: new Map(stored.matrixBytes) };
  const { matrixBytes, ...plan } = make();
  cachePlan(FORMAT, name, { plan, matrixBytes: [...matrixBytes] });
  return { ...plan, matrixBytes };
}
