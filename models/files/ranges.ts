// What calibration finds, and a compiled model stores.
import { z } from 'zod';
import { rangesSchema } from '../../tensor/ranges.js';
import { ROW_SCALINGS } from '../blocks/norms.js';

/** Of a layer or the head. Values are named by their block's path and their kind, as in "mlp.up_proj#matmul". */
const stageSchema = z.object({ ranges: rangesSchema, choices: z.record(z.string(), z.enum(ROW_SCALINGS)) });
export type StageRanges = z.infer<typeof stageSchema>;

/**
 * For each layer and then the head. Position 0 has ranges of its own: in many models a few of its channels are a hundred
 * times as large as any later value. An encoder has only `later` ones, which serve every position.
 */
export const modelRangesSchema = z.object({ first: z.array(stageSchema), later: z.array(stageSchema) });
export type ModelRanges = z.infer<typeof modelRangesSchema>;
