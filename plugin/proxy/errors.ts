// Failures in the form of OpenAI's API, from which its clients choose their exceptions.
import { CiphermaxError, type ErrorCode, isBadInput } from '../../support/errors.js';

export interface ErrorBody {
  readonly error: {
    readonly message: string;
    readonly type: string;
    readonly param: string | null;
    readonly code: string | null;
  };
}

/** A request that the proxy itself turns down. */
export class Refusal extends Error {
  constructor(
    readonly statusCode: number,
    readonly code: string,
    message: string,
    readonly param: string | null = null,
  ) {
    super(message);
  }
}

const ANSWERS: Partial<Record<ErrorCode, readonly [status: number, code: string]>> = {
  UNAUTHORIZED: [401, 'invalid_api_key'],
  OVER_LIMIT: [429, 'rate_limit_exceeded'],
  UNAVAILABLE: [503, 'unavailable'],
  CLOSED: [503, 'unavailable'],
};
const TYPES: Readonly<Record<number, string>> = { 401: 'authentication_error', 429: 'rate_limit_error' };

function classify(error: unknown): readonly [status: number, code: string | null] {
  if (error instanceof Refusal) return [error.statusCode, error.code];
  if (error instanceof CiphermaxError)
    return ANSWERS[error.code] ?? [isBadInput(error) ? 400 : 502, error.code.toLowerCase()];
  // Fastify's own errors have a status.
  return [(error as { statusCode?: number }).statusCode ?? 500, null];
}

export function openAiAnswerTo(error: unknown): { status: number; body: ErrorBody } {
  const [status, code] = classify(error);
  const type = TYPES[status] ?? (status < 500 ? 'invalid_request_error' : 'server_error');
  const param = error instanceof Refusal ? error.param : null;
  return { status, body: { error: { message: (error as Error).message, type, param, code } } };
}
