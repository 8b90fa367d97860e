// What a gateway and its users say to each other. Each side checks all that it receives.
//
//   POST /v1/calls            lengths and the public prefix; the answer is the plan, with the keys that are lacking
//   PATCH …/keys/NAME         each of those keys, once
//   PUT  /v1/calls/ID/input   fresh embeddings, which starts the work
//   GET  /v1/calls/ID         until it is done. A call that nobody asks after is stopped
//   GET  /v1/calls/ID/output  the final output, and one alarm
//
// A decoder's call that is done keeps its cache on the owner's side, and never changes. A later call goes on `after` it,
// any number of times. Every request but the first of these can be repeated, at any gateway of the same owner.
import { z } from 'zod';
import { MAX_POSITION } from '../../tensor/packing/layout.js';
import { runSchema } from '../run/encoder/job.js';
import { MAX_SEQUENCES, stepSchema } from '../run/job.js';

/** A gateway's list of models has it. Raise it whenever a client of the last release would misread an answer. */
export const PROTOCOL_VERSION = 1;

export const ROUTES = {
  /** GET gives `modelListSchema`. */
  models: '/v1/models',
  /** GET gives a file of the client half, or a `Range` of it. */
  modelFile: '/v1/models/:model/files/:file',
  /** POST takes `keySetRequestSchema` and gives `keySetSchema`, the same one each time. GET gives `keySetListSchema`. */
  keySets: '/v1/key-sets',
  /** GET gives `keySetSchema`. DELETE removes it with its keys and its calls. */
  keySet: '/v1/key-sets/:keySet',
  /** PATCH takes `uploadQuerySchema` and the key's file from `offset` on, or a piece of that. It gives `uploadSchema`. */
  key: '/v1/key-sets/:keySet/keys/:key',
  /** POST takes `callRequestSchema` and gives `callPlanSchema`. */
  calls: '/v1/calls',
  /** GET takes `waitQuerySchema` and gives `callStatusSchema`. DELETE stops it, and frees its cache. */
  call: '/v1/calls/:call',
  /** PUT takes a stored list of ciphertexts: each step's input, in order. It gives `callStatusSchema`. */
  input: '/v1/calls/:call/input',
  /** GET gives a stored list of ciphertexts: each step's output, in order, and last the alarm. */
  output: '/v1/calls/:call/output',
  /** GET gives `usageSchema`. */
  usage: '/v1/usage',
} as const;

/** Of every body that is not JSON. */
export const BYTES_TYPE = 'application/octet-stream';

export function pathOf(route: string, values: Readonly<Record<string, string>> = {}): string {
  return route.replace(/:(\w+)/g, (_, name: string) => encodeURIComponent(values[name]));
}

/**
 * The gateway's own codes. Any other is a CiphermaxError's: TOO_LARGE comes with 413, bad input with 400.
 * NOT_FOUND is also the answer for what has expired, and for what is another user's.
 */
export const STATUS_OF = {
  UNAUTHORIZED: 401,
  NOT_FOUND: 404,
  /** An upload's offset is not its length so far, or a call is not in the state for this request. */
  CONFLICT: 409,
  /** With `Retry-After` if waiting helps. */
  OVER_LIMIT: 429,
  /** The gateway is draining. Try again. */
  UNAVAILABLE: 503,
} as const;

const failureSchema = z.object({ code: z.string().regex(/^[A-Z_]{1,40}$/), message: z.string().max(2000) });
export const errorSchema = z.object({ error: failureSchema });

/** The owner's side makes every id. */
export const idSchema = z.string().regex(/^[0-9a-f]{32}$/);
export const nameSchema = z.string().regex(/^\w[\w.-]{0,99}$/);
const sha256 = z.string().regex(/^[0-9a-f]{64}$/);
const count = z.int().min(0);

export const modelSchema = z.object({
  name: nameSchema,
  kind: z.enum(['decoder', 'encoder']),
  digest: sha256,
  context: z.int().positive(),
  /** The only parameters that this gateway takes. */
  params: z.string().max(40),
  /** Of the client half. */
  files: z.array(z.object({ name: nameSchema, bytes: count, sha256 })).max(32),
});
export const modelListSchema = z.object({ protocol: z.int(), models: z.array(modelSchema).max(1000) });

/** The fields of `ownerHeader`. */
export const keySetRequestSchema = z.object({
  params: z.string().max(40),
  paramsFingerprint: z.string().regex(/^[0-9a-f]{16}$/),
  keyFingerprint: z.string().regex(/^[0-9a-f]{16}$/),
});
/** `received` is where an upload goes on. A key that turns out damaged is forgotten. */
export const uploadSchema = z.object({ received: count, complete: z.boolean() });
export const keySetSchema = keySetRequestSchema.extend({ id: idSchema, keys: z.record(nameSchema, uploadSchema) });
export const keySetListSchema = z.object({ keySets: z.array(keySetSchema) });
/** `bytes` is the length of the whole file. Offset 0 starts afresh. */
export const uploadQuerySchema = z.object({
  offset: z.coerce.number().int().min(0),
  bytes: z.coerce.number().int().positive(),
});

const callFields = { model: nameSchema, digest: sha256, keySet: idSchema };

export const decoderRequestSchema = z.strictObject({
  kind: z.literal('decoder'),
  ...callFields,
  /** A conversation's first call has its public prefix, which may be empty. A later one names the call that it follows. */
  from: z.union([z.strictObject({ prefix: stepSchema.shape.prefix }), z.strictObject({ after: idSchema })]),
  /** The number of each sequence's new tokens. */
  lengths: z.array(z.int().positive()).min(1).max(MAX_SEQUENCES),
});
/** One of the runs that `runsFor` gives. A model with a classifier gives only logits. */
export const encoderRequestSchema = z.strictObject({
  kind: z.literal('encoder'),
  ...callFields,
  run: z.strictObject(runSchema.shape),
});
export const callRequestSchema = z.discriminatedUnion('kind', [decoderRequestSchema, encoderRequestSchema]);

const targetSchema = z.object({
  level: z.int().min(0).max(63),
  scale: z
    .number()
    .min(1)
    .max(2 ** 120),
});
const positions = z.array(z.int().min(0).max(MAX_POSITION)).max(MAX_POSITION).readonly();
const layoutSchema = z.object({
  shape: z.array(z.int().positive()).max(8).readonly(),
  bits: z.array(positions).max(8).readonly(),
});
/** A tensor in as many ciphertexts as its layout takes. */
export const portSchema = targetSchema.extend({ layout: layoutSchema });

const keyIdSchema = z.object({
  kind: z.enum(['square', 'galois', 'to-sparse', 'from-sparse']),
  galois: z.int().positive(),
  limbs: z.int().min(1).max(64),
  special: z.int().min(1).max(64),
  digits: z.int().min(1).max(64),
});

const planFields = {
  id: idSchema,
  /** Those that the call needs and the key set lacks. */
  keys: z.array(keyIdSchema).max(4096),
  alarm: targetSchema,
  /** An estimate, on one core. */
  seconds: z.number().min(0),
};

/** The steps are those of `stepsFor`. One in which no sequence ends has no output. */
export const decoderPlanSchema = z.object({
  kind: z.literal('decoder'),
  ...planFields,
  steps: z.array(z.object({ input: portSchema, output: portSchema.optional() })).max(1024),
});
/** The inputs are those of `encryptRun`. */
export const encoderPlanSchema = z.object({
  kind: z.literal('encoder'),
  ...planFields,
  inputs: z.array(portSchema).max(3),
  output: portSchema,
});
export const callPlanSchema = z.discriminatedUnion('kind', [decoderPlanSchema, encoderPlanSchema]);

export const MAX_WAIT_SECONDS = 20;
/** The answer comes when the call has ended, or after `wait` seconds. */
export const waitQuerySchema = z.object({ wait: z.coerce.number().min(0).max(MAX_WAIT_SECONDS).default(0) });

export const callStatusSchema = z.discriminatedUnion('status', [
  /** It has no input yet. */
  z.object({ status: z.literal('planned') }),
  z.object({
    status: z.literal('running'),
    /** Absent until its first job has its turn. */
    progress: z
      .object({ layer: count, layers: count, fraction: z.number().min(0).max(1), secondsLeft: z.number().min(0) })
      .optional(),
  }),
  z.object({ status: z.literal('done'), bootstraps: count, workerSeconds: z.number().min(0) }),
  z.object({ status: z.literal('failed'), error: failureSchema }),
]);

export const limitsSchema = z.object({
  keyBytes: count,
  /** Calls that are kept, each with its cache. */
  conversations: count,
  /** Calls that have not ended. Each has one job at a time. */
  jobs: count,
  prefixTokens: count,
  /** For each day, by UTC. */
  workerSeconds: count,
});
const totalsSchema = z.object({ calls: count, jobs: count, tokens: count, workerSeconds: z.number().min(0) });
export const usageSchema = z.object({
  user: z.string(),
  today: totalsSchema,
  keyBytes: count,
  conversations: count,
  limits: limitsSchema,
});

export type RemoteFailure = z.infer<typeof failureSchema>;
export type ListedModel = z.infer<typeof modelSchema>;
export type KeySetState = z.infer<typeof keySetSchema>;
export type UploadState = z.infer<typeof uploadSchema>;
export type CallRequest = z.infer<typeof callRequestSchema>;
export type DecoderRequest = z.infer<typeof decoderRequestSchema>;
export type EncoderRequest = z.infer<typeof encoderRequestSchema>;
export type RemotePlan = z.infer<typeof callPlanSchema>;
export type RemotePort = z.infer<typeof portSchema>;
export type CallStatus = z.infer<typeof callStatusSchema>;
export type Limits = z.infer<typeof limitsSchema>;
export type UsageTotals = z.infer<typeof totalsSchema>;
export type Usage = z.infer<typeof usageSchema>;
