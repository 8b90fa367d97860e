// What a client sends to a worker, and what comes back. Each payload is the mask, if there is one, then the ciphertexts.
import { z } from 'zod';
import { ciphertextList, describeCiphertexts, sliceCiphertexts } from '../he/formats/ciphertexts.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { damaged, seal, unseal, type Format } from '../he/formats/container.js';
import { ownerFields, ownerHeader, readOwner, type Owner } from '../he/formats/owner.js';
import { inputCount } from './folding.js';
import { ceilPowerOfTwo, ciphertextCount, type Layout } from './packing.js';
import { MAX_DIM, planSchema } from './plan.js';

const programSchema = z.discriminatedUnion('name', [
  /** `center` is the middle of the range of the encrypted scores. */
  z.object({ name: z.literal('softmax'), plan: planSchema, center: z.number() }),
  /** For each row, Σ p·v. The ciphertexts of p come first, then those of v. */
  z.object({ name: z.literal('weighted-sum') }),
]);

const totals = z.record(z.string().max(40), z.number());
const reportSchema = z.object({ device: z.string().max(400), bootstraps: z.int(), seconds: totals, counters: totals });

export type Program = z.infer<typeof programSchema>;
export type Report = z.infer<typeof reportSchema>;

/** Encrypted rows. */
interface Parcel {
  readonly owner: Owner;
  /** Any text, which ties a result to its job. */
  readonly tag: string;
  readonly layout: Layout;
  readonly ciphertexts: readonly PackedCiphertext[];
}

export interface Job extends Parcel {
  readonly program: Program;
}

export interface Result extends Parcel {
  readonly report: Report;
}

const count = z.int().min(1);
const index = z.int().min(0);
const parcelHeader = z.object({
  ...ownerFields,
  tag: z.string().max(100),
  layout: z.object({
    rows: count,
    dim: count.max(MAX_DIM),
    lanes: count,
    masked: z.boolean(),
    pairs: z
      .array(z.tuple([index, index]).readonly())
      .min(1)
      .readonly()
      .optional(),
  }),
  ciphertexts: ciphertextList,
});
type ParcelHeader = z.infer<typeof parcelHeader>;

const JOB: Format<ParcelHeader & { program: Program }> = {
  kind: 'job',
  version: 1,
  header: parcelHeader.extend({ program: programSchema }),
};
const RESULT: Format<ParcelHeader & { report: Report }> = {
  kind: 'result',
  version: 1,
  header: parcelHeader.extend({ report: reportSchema }),
};

function save<Extra>(format: Format<ParcelHeader & Extra>, parcel: Parcel, extra: Extra): Uint8Array {
  const { rows, dim, lanes, mask, pairs } = parcel.layout;
  const { entries, parts } = describeCiphertexts(parcel.ciphertexts);
  const layout = { rows, dim, lanes, masked: mask !== undefined, pairs };
  const header = { ...ownerHeader(parcel.owner), tag: parcel.tag, layout, ciphertexts: entries, ...extra };
  return seal(format, header, mask ? [mask, ...parts] : parts);
}

function readParcel(kind: string, header: ParcelHeader, payload: Uint8Array): Parcel {
  const owner = readOwner(kind, header);
  const { rows, dim, lanes, masked, pairs } = header.layout;
  if (lanes !== ceilPowerOfTwo(lanes) || lanes > owner.params.slots || rows > lanes) {
    throw damaged(kind, `it puts ${rows} rows in ${lanes} lanes`);
  }
  const paired = pairs?.flat() ?? [];
  const end = masked && lanes > 1 ? ciphertextCount(owner.params.slots, header.layout) : 0;
  if (new Set(paired).size < paired.length || paired.some((at) => at >= end)) {
    throw damaged(kind, 'its pairs of ciphertexts do not fit its layout');
  }
  const maskBytes = masked ? Math.ceil((rows * dim) / 8) : 0;
  const ciphertexts = sliceCiphertexts(kind, owner.params, header.ciphertexts, payload.subarray(maskBytes));
  const layout = { rows, dim, lanes, mask: masked ? payload.subarray(0, maskBytes) : undefined, pairs };
  return { owner, tag: header.tag, layout, ciphertexts };
}

export function checkCount(kind: string, { ciphertexts }: Parcel, expected: number): void {
  if (ciphertexts.length !== expected) throw damaged(kind, `it has ${ciphertexts.length} ciphertexts for ${expected}`);
}

export function saveJob(job: Job): Uint8Array {
  return save(JOB, job, { program: job.program });
}

export function loadJob(bytes: Uint8Array): Job {
  const { header, payload } = unseal(JOB, bytes);
  const parcel = readParcel(JOB.kind, header, payload);
  const { slots } = parcel.owner.params;
  const softmax = header.program.name === 'softmax';
  checkCount(JOB.kind, parcel, softmax ? inputCount(slots, parcel.layout) : 2 * ciphertextCount(slots, parcel.layout));
  return { ...parcel, program: header.program };
}

export function saveResult(result: Result): Uint8Array {
  return save(RESULT, result, { report: result.report });
}

export function loadResult(bytes: Uint8Array): Result {
  const { header, payload } = unseal(RESULT, bytes);
  return { ...readParcel(RESULT.kind, header, payload), report: header.report };
}
