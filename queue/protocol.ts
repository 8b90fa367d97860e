// What clients and workers agree on: the names in Redis, the queued job, the news of it, and its failure.
import { z } from 'zod';
import { CiphermaxError, type ErrorCode, isBadInput } from '../support/errors.js';
import { checkVersion, SAME_RELEASE } from '../support/version.js';

const PREFIX = 'ciphermax';
/** Raise it whenever a client and a worker of different releases would misread each other's jobs. */
export const TICKET_VERSION = 2;

export const DIGEST = /^[0-9a-f]{64}$/;

/** Each model has a queue of its own, named by its digest. Any worker can take the jobs of the common one. */
export function queueOf(model?: string): { prefix: string; name: string } {
  return model === undefined ? { prefix: PREFIX, name: 'softmax' } : { prefix: `${PREFIX}:model`, name: model };
}

/** Enough of a model's digest for a person to tell it from others. */
export const shortDigest = (digest: string): string => digest.slice(0, 12);

/** A job's blobs are named after its id, so one job cannot point at those of another. */
export const names = {
  input: (job: string): string => `${PREFIX}:blob:input:${job}`,
  result: (job: string): string => `${PREFIX}:blob:result:${job}`,
  key: (digest: string): string => `${PREFIX}:blob:key:${digest}`,
  /** A stranger's key, on its way to the worker that has this job. */
  passingKey: (job: string, digest: string): string => `${PREFIX}:blob:passing:${job}:${digest}`,
  /** `id` is from `ciphertextId`. */
  ciphertext: (client: string, id: string): string => `${PREFIX}:blob:ciphertext:${client}:${id}`,
  draft: (id: string): string => `${PREFIX}:blob:draft:${id}`,
  channel: (client: string): string => `${PREFIX}:client:${client}`,
  workers: `${PREFIX}:workers`,
  workersWith: (model: string): string => `${PREFIX}:model:${model}:workers`,
  idle: (worker: string): string => `${PREFIX}:model:idle:${worker}`,
  writeTest: `${PREFIX}:write-test`,
} as const;

/** No stranger can find out, by the time that a job takes, whether another has sent the same bytes. */
export const ciphertextId = (digest: string, stranger?: string): string =>
  stranger ? `${stranger}:${digest}` : digest;

export const MAX_JOB_BYTES = 2 ** 30;
const MAX_KEYS = 1024;

/** A waiting client renews this on its job's blobs, so those of a dead client soon go. */
export const LEASE_MS = 120_000;
/** Counted from the end of the last job that named the key. */
export const KEY_LIFE_MS = 3_600_000;
/** Failed jobs stay, without their blobs, for `ciphermax status`. The age is in seconds. */
export const KEPT_FAILURES = { count: 1000, age: 86_400 } as const;

const ticket = z.object({
  version: z.literal(TICKET_VERSION),
  client: z.uuid(),
  keys: z.array(z.object({ name: z.string().max(80), digest: z.string().regex(DIGEST) })).max(MAX_KEYS),
  /** See ModelRoute. */
  stranger: z
    .string()
    .regex(/^[0-9a-f]{1,64}$/)
    .optional(),
  /** The worker that has the keys. */
  prefers: z.uuid().optional(),
  /** See ModelRoute. */
  keeper: z.uuid().optional(),
});

/** The data of a BullMQ job. */
export type Ticket = z.infer<typeof ticket>;

export const ticketOf = (data: unknown): Ticket | undefined => ticket.safeParse(data).data;

export function readTicket(id: string, data: unknown): Ticket {
  checkVersion('This queued job', data, TICKET_VERSION, SAME_RELEASE);
  const parsed = ticket.safeParse(data);
  if (parsed.success && z.uuid().safeParse(id).success) return parsed.data;
  const field = parsed.success ? 'id' : parsed.error.issues[0].path.join('.') || 'data';
  throw queueFailed(`This queued job is malformed: it has a bad "${field}". Submit jobs through ciphermax only.`);
}

/** Published to a job's client: progress, a call for a key, or else a hint to look at the job now. News may get lost. */
export const news = z.object({
  job: z.string(),
  worker: z.uuid().optional(),
  /** The digest of a stranger's key. */
  needs: z.string().regex(DIGEST).optional(),
  progress: z.object({ round: z.number(), rounds: z.number(), fraction: z.number() }).optional(),
});

export type News = z.infer<typeof news>;

export function queueFailed(message: string, cause?: unknown): CiphermaxError {
  return new CiphermaxError('QUEUE_FAILED', message, { cause });
}

/** The worker's fault and not the job's, so another worker should try. */
export const WORKER_FAULTS: readonly ErrorCode[] = ['DEVICE_FAILED', 'OUT_OF_MEMORY', 'FILE_CHANGED'];

/** BullMQ keeps a failure as one string. */
export function writeFailure({ code, message }: CiphermaxError): string {
  return `${code}: ${message}`;
}

export function readFailure(reason: string): CiphermaxError {
  const [, code, message = reason] = /^([A-Z_]+): (.*)$/s.exec(reason) ?? [];
  const error = new CiphermaxError(code as ErrorCode, printable(message));
  const known = WORKER_FAULTS.includes(error.code) || isBadInput(error);
  return known ? error : queueFailed(printable(message));
}

/** Text from Redis was written by others, and must not steer a terminal. */
export function printable(text: string): string {
  return text.slice(0, 1000).replace(/\p{Cc}/gu, ' ');
}
