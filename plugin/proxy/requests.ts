// The requests of OpenAI's API. Each parameter is honoured, or asks for nothing, or is refused by name.
import { z } from 'zod';
import { asksFor } from '../generation/settings.js';
import { Refusal } from './errors.js';

const MAX_CHOICES = 128;
const MAX_INPUTS = 2048;

const text = z.string();
const tokens = z.array(z.int().min(0)).min(1);
const penalty = z.number().min(-2).max(2).nullish();
const label = z.unknown().optional();
const length = z.int().positive().nullish();

const sampling = {
  model: text,
  max_tokens: length,
  temperature: z.number().min(0).max(2).nullish(),
  top_p: z.number().min(0).max(1).nullish(),
  n: z.int().min(1).max(MAX_CHOICES).nullish(),
  stop: z.union([text.min(1), z.array(text.min(1)).max(16)]).nullish(),
  presence_penalty: penalty,
  frequency_penalty: penalty,
  logit_bias: z.record(text.regex(/^\d+$/), z.number().min(-100).max(100)).nullish(),
  seed: z.number().nullish(),
  stream: z.boolean().nullish(),
  stream_options: z.object({ include_usage: z.boolean().nullish() }).nullish(),
};

const completionSchema = z.object({
  ...sampling,
  prompt: z.union(
    [
      text,
      tokens,
      z
        .array(z.union([text, tokens]))
        .min(1)
        .max(MAX_CHOICES),
    ],
    {
      error: 'expected a text, a list of tokens, or a list of those',
    },
  ),
  echo: z.boolean().nullish(),
});

const parts = z.array(z.object({ type: z.literal('text'), text }));
const messageSchema = z.object({
  role: z.enum(['system', 'developer', 'user', 'assistant']),
  content: z.union([text, parts], { error: 'only text is supported' }),
  name: text.nullish(),
});
const chatSchema = z.object({
  ...sampling,
  messages: z.array(messageSchema).min(1),
  max_completion_tokens: length,
  user: label,
  safety_identifier: label,
  prompt_cache_key: label,
});

const embeddingSchema = z.object({
  model: text,
  input: z.union([text, z.array(text).min(1).max(MAX_INPUTS)], {
    error: `expected a text or a list of up to ${MAX_INPUTS}; tokens of another tokenizer would mean other words`,
  }),
  encoding_format: z.enum(['float', 'base64']).nullish(),
  dimensions: length,
});

export type CompletionRequest = z.infer<typeof completionSchema>;
export type ChatRequest = z.infer<typeof chatSchema>;
export type Sampling = z.infer<z.ZodObject<typeof sampling>>;
export type EmbeddingRequest = z.infer<typeof embeddingSchema>;

/** These label a request, and change no answer. They never leave the proxy. */
const LABELS = ['user', 'metadata', 'safety_identifier', 'prompt_cache_key'];

/** Values that ask for what happens anyway, as JSON. Null, false and empty lists never ask for anything. */
const NEUTRAL: ReadonlyMap<string, readonly string[]> = new Map([
  ['best_of', ['1']],
  ['suffix', ['""']],
  ['top_logprobs', ['0']],
  ['response_format', ['{"type":"text"}']],
  ['modalities', ['["text"]']],
  ['tool_choice', ['"none"', '"auto"']],
  ['function_call', ['"none"', '"auto"']],
  ['parallel_tool_calls', ['true']],
  ['service_tier', ['"auto"', '"default"']],
]);

export const unsupportedParameter = (param: string, remedy = 'Leave it out'): Refusal =>
  new Refusal(400, 'unsupported_parameter', `This proxy cannot honour \`${param}\`. ${remedy}.`, param);

export const badValue = (param: string, cause: string, code = 'invalid_value'): Refusal =>
  new Refusal(400, code, `\`${param}\` has a bad value: ${cause}.`, param);

function refuseOthers(fields: unknown, schema: z.ZodObject, path = ''): void {
  for (const [name, value] of Object.entries(fields instanceof Object ? fields : {})) {
    if (Object.hasOwn(schema.shape, name) || LABELS.includes(name) || !asksFor(value)) continue;
    if (!NEUTRAL.get(name)?.includes(JSON.stringify(value))) throw unsupportedParameter(path + name.slice(0, 80));
  }
}

function parse<Schema extends z.ZodObject>(schema: Schema, body: unknown): z.infer<Schema> {
  if (typeof body !== 'object' || body === null || Array.isArray(body))
    throw new Refusal(400, 'invalid_value', 'The body must be a JSON object.');
  refuseOthers(body, schema);
  const { data, error } = schema.safeParse(body);
  if (data) return data;
  const [{ path, message }] = error!.issues;
  throw badValue(z.core.toDotPath(path), message);
}

export const isGreedy = ({ temperature, top_p }: Sampling): boolean => temperature === 0 || top_p === 0;

function checkSeed<Request extends Sampling>(request: Request): Request {
  if (request.seed == null || isGreedy(request)) return request;
  throw unsupportedParameter('seed', 'Leave it out, or set `temperature` to 0 for an answer that repeats');
}

export function parseCompletion(body: unknown): CompletionRequest {
  return checkSeed(parse(completionSchema, body));
}

export function parseChat(body: unknown): ChatRequest {
  const { messages } = (body ?? {}) as { messages?: unknown };
  if (Array.isArray(messages)) messages.forEach((turn, i) => refuseOthers(turn, messageSchema, `messages[${i}].`));
  return checkSeed(parse(chatSchema, body));
}

export const parseEmbedding = (body: unknown): EmbeddingRequest => parse(embeddingSchema, body);
