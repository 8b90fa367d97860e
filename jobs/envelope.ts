// What a client sends to a worker, and what comes back. The payload is the attachment, then the ciphertexts.
import { z } from 'zod';
import type { Target } from '../he/evaluator.js';
import { ciphertextBytes, ciphertextList, describeCiphertexts, sliceCiphertexts } from '../he/formats/ciphertexts.js';
import { MAX_CIPHERTEXTS, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { damaged, seal, unseal, type Format } from '../he/formats/container.js';
import { ownerFields, ownerHeader, readOwner, type Owner } from '../he/formats/owner.js';
import { type Kept, keptSchema, type Residency, residencySchema } from './residency.js';

const totals = z.record(z.string().max(40), z.number());
const reportSchema = z.object({ device: z.string().max(400), bootstraps: z.int(), seconds: totals, counters: totals });

export type Report = z.infer<typeof reportSchema>;

export interface Envelope {
  readonly owner: Owner;
  /** Any text, which ties a result to its job. */
  readonly tag: string;
  /** Public JSON and public bytes that say what the ciphertexts hold. Only the job's program reads them. */
  readonly layout?: unknown;
  readonly attachment?: Uint8Array;
  readonly ciphertexts: readonly PackedCiphertext[];
}

export interface JobEnvelope extends Envelope {
  /** The name of an entry in the worker's table, with that program's own fields. */
  readonly program: { readonly name: string };
  readonly residency?: Residency;
  /** The job only prepares a card for its circuit, which has inputs like these. It has no ciphertexts, and no result. */
  readonly rehearsal?: Target[];
}

export interface ResultEnvelope extends Envelope {
  readonly report: Report;
  readonly kept?: Kept;
  /** See `ResidentLost`. Nothing was computed. */
  readonly lost?: boolean;
}

const header = z.object({
  ...ownerFields,
  tag: z.string().max(100),
  layout: z.unknown().optional(),
  ciphertexts: z.array(ciphertextList.element).max(MAX_CIPHERTEXTS),
});
type Header = z.infer<typeof header>;

const JOB: Format<Header & Pick<JobEnvelope, 'program' | 'residency' | 'rehearsal'>> = {
  kind: 'job',
  version: 1,
  header: header.extend({
    program: z.looseObject({ name: z.string().regex(/^[a-z-]{1,40}$/) }),
    residency: residencySchema.optional(),
    rehearsal: z
      .array(ciphertextList.element.omit({ seeded: true }))
      .min(1)
      .max(MAX_CIPHERTEXTS)
      .optional(),
  }),
};
const RESULT: Format<Header & Pick<ResultEnvelope, 'report' | 'kept' | 'lost'>> = {
  kind: 'result',
  version: 1,
  header: header.extend({ report: reportSchema, kept: keptSchema.optional(), lost: z.boolean().optional() }),
};

function save<Extra>(format: Format<Header & Extra>, envelope: Envelope, extra: Extra): Uint8Array {
  const { owner, tag, layout, attachment = new Uint8Array(0) } = envelope;
  const { entries, parts } = describeCiphertexts(envelope.ciphertexts);
  return seal(format, { ...ownerHeader(owner), tag, layout, ciphertexts: entries, ...extra }, [attachment, ...parts]);
}

function read(kind: string, fields: Header, payload: Uint8Array): Envelope {
  const owner = readOwner(kind, fields);
  const start = Math.max(0, payload.length - ciphertextBytes(kind, owner.params, fields.ciphertexts));
  const ciphertexts = sliceCiphertexts(kind, owner.params, fields.ciphertexts, payload.subarray(start));
  return { owner, tag: fields.tag, layout: fields.layout, attachment: payload.subarray(0, start), ciphertexts };
}

export function sealJob(job: JobEnvelope): Uint8Array {
  const { program, residency, rehearsal } = job;
  return save(JOB, job, { program, residency, rehearsal });
}

export function openJob(bytes: Uint8Array): JobEnvelope {
  const { header, payload } = unseal(JOB, bytes);
  const { program, residency, rehearsal } = header;
  const inputs = rehearsal ?? residency?.inputs ?? header.ciphertexts;
  if (inputs.length === 0) throw damaged(JOB.kind, 'its header has a bad "ciphertexts"');
  return { ...read(JOB.kind, header, payload), program, residency, rehearsal };
}

export function sealResult(result: ResultEnvelope): Uint8Array {
  const { report, kept, lost } = result;
  return save(RESULT, result, { report, kept, lost });
}

export function openResult(bytes: Uint8Array): ResultEnvelope {
  const { header, payload } = unseal(RESULT, bytes);
  const { report, kept, lost } = header;
  return { ...read(RESULT.kind, header, payload), report, kept, lost };
}

/** Reads a field of the header that belongs to the program. */
export function readField<T>(kind: string, name: string, schema: z.ZodType<T>, value: unknown): T {
  const parsed = schema.safeParse(value);
  if (parsed.success) return parsed.data;
  throw damaged(kind, `its header has a bad "${[name, ...parsed.error.issues[0].path].join('.')}"`);
}

export function checkCount(
  kind: string,
  { ciphertexts }: { readonly ciphertexts: readonly unknown[] },
  expected: number,
): void {
  if (ciphertexts.length !== expected) throw damaged(kind, `it has ${ciphertexts.length} ciphertexts for ${expected}`);
}
