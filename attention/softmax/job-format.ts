// The softmax's own fields of a job and of a result: the plan, the layout, and the mask as the attachment.
import { z } from 'zod';
import { damaged } from '../../he/formats/container.js';
import { checkCount, openJob, openResult, readField, sealJob } from '../../jobs/envelope.js';
import type { Envelope, JobEnvelope, Report } from '../../jobs/envelope.js';
import { inputCount } from './folding.js';
import { ceilPowerOfTwo, ciphertextCount, type RowLayout } from './packing.js';
import { MAX_DIM, planSchema } from './plan.js';

const programSchema = z.discriminatedUnion('name', [
  /** `center` is the middle of the range of the encrypted scores. With `refresh` they are bootstrapped first. */
  z.object({ name: z.literal('softmax'), plan: planSchema, center: z.number(), refresh: z.boolean().optional() }),
  /** For each row, Σ p·v. The ciphertexts of p come first, then those of v. */
  z.object({ name: z.literal('weighted-sum') }),
]);

export type SoftmaxProgram = z.infer<typeof programSchema>;

interface EncryptedRows extends Pick<Envelope, 'owner' | 'tag' | 'ciphertexts'> {
  readonly layout: RowLayout;
}

export interface Job extends EncryptedRows {
  readonly program: SoftmaxProgram;
}

export interface ResultRows extends EncryptedRows {
  readonly report: Report;
}

const count = z.int().min(1);
const index = z.int().min(0);
const layoutSchema = z.object({
  rows: count,
  dim: count.max(MAX_DIM),
  lanes: count,
  masked: z.boolean(),
  period: count.optional(),
  pairs: z
    .array(z.tuple([index, index]).readonly())
    .min(1)
    .readonly()
    .optional(),
});

function readRows(kind: string, { owner, tag, ciphertexts, attachment, ...envelope }: Envelope): EncryptedRows {
  const { masked, ...layout } = readField(kind, 'layout', layoutSchema, envelope.layout);
  const { rows, dim, lanes, pairs, period } = layout;
  if (lanes !== ceilPowerOfTwo(lanes) || lanes > owner.params.slots || rows > lanes) {
    throw damaged(kind, `it puts ${rows} rows in ${lanes} lanes`);
  }
  if (period !== undefined && (period !== lanes * ceilPowerOfTwo(dim) || period > owner.params.slots)) {
    throw damaged(kind, `its rows do not repeat after ${period} slots`);
  }
  const paired = pairs?.flat() ?? [];
  const end = masked && lanes > 1 ? ciphertextCount(owner.params.slots, layout) : 0;
  if (new Set(paired).size < paired.length || paired.some((at) => at >= end)) {
    throw damaged(kind, 'its pairs of ciphertexts do not fit its layout');
  }
  const held = attachment?.length ?? 0;
  const maskBytes = masked ? Math.ceil((rows * dim) / 8) : 0;
  if (held !== maskBytes) throw damaged(kind, `it holds a mask of ${held} bytes for ${maskBytes}`);
  return { owner, tag, ciphertexts, layout: { ...layout, mask: masked ? attachment : undefined } };
}

export function envelopeOf(job: Omit<Job, 'tag'>): Omit<JobEnvelope, 'tag'> {
  const { rows, dim, lanes, mask, pairs, period } = job.layout;
  return { ...job, layout: { rows, dim, lanes, masked: mask !== undefined, pairs, period }, attachment: mask };
}

export function saveJob(job: Job): Uint8Array {
  return sealJob({ ...envelopeOf(job), tag: job.tag });
}

export function readJob(envelope: JobEnvelope): Job {
  const program = readField('job', 'program', programSchema, envelope.program);
  const rows = readRows('job', envelope);
  const { slots } = rows.owner.params;
  const softmax = program.name === 'softmax';
  checkCount('job', rows, softmax ? inputCount(slots, rows.layout) : 2 * ciphertextCount(slots, rows.layout));
  return { ...rows, program };
}

export function loadJob(bytes: Uint8Array): Job {
  return readJob(openJob(bytes));
}

export function loadResult(bytes: Uint8Array): ResultRows {
  const envelope = openResult(bytes);
  return { ...readRows('result', envelope), report: envelope.report };
}
