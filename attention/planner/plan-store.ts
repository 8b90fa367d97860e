// A softmax's plans in the user's cache folder.
import { z } from 'zod';
import type { Format } from '../../he/formats/container.js';
import { cachePlan, readCachedPlan } from '../../he/formats/plan-cache.js';
import { planSchema } from '../softmax/plan.js';
import { nameOf, type Planned, type Query } from './planner.js';

const FORMAT: Format<Planned> = {
  kind: 'cached plan',
  version: 1,
  header: z.object({ plan: planSchema, bits: z.number() }),
};

export const loadPlan = (query: Query): Planned | undefined => readCachedPlan(FORMAT, nameOf(query));

export const storePlan = (query: Query, planned: Planned): void => cachePlan(FORMAT, nameOf(query), planned);
