// A job of an encoder: some consecutive stages of one run.
//
//   the job      the state, then for each layer the mask, and for a head that takes a mean each token's share of it
//   the result   the state or the output, then each stage's alarms
import { z } from 'zod';
import { stagesSchema } from '../job.js';
import { POOLINGS } from './encoder.js';

/** Both sides derive a job's circuit from its fields. Raise the version whenever they would derive another. */
export const ENCODER_PROGRAM = { name: 'encoder', version: 1 } as const;

const size = z
  .int()
  .min(1)
  .max(2 ** 16);

/** All that a worker learns of some texts. */
export const runSchema = z.object({
  tokens: size,
  sequences: size,
  pooling: z.enum(POOLINGS),
  logits: z.boolean().optional(),
});

export type RunFields = z.infer<typeof runSchema>;

export const encoderJobSchema = runSchema.extend({
  name: z.literal(ENCODER_PROGRAM.name),
  version: z.literal(ENCODER_PROGRAM.version),
  model: z.string().max(100),
  steep: z.boolean().optional(),
  ...stagesSchema.shape,
});

export type EncoderJob = z.infer<typeof encoderJobSchema>;
