// An answer that may take an hour. Its status is held back for as long as clients wait for one, so that an early failure
// has its own. After that, filler keeps the connection alive, and a failure comes in the body.
import type { FastifyReply } from 'fastify';
import { CiphermaxError } from '../../support/errors.js';
import type { Exchange } from './completions.js';
import { openAiAnswerTo } from './errors.js';

/** Node's fetch waits five minutes for a status, and OpenAI's clients ten for a byte. */
const SILENCE_MS = { stream: 15_000, whole: 240_000 };

export async function answerSlowly(
  reply: FastifyReply,
  isStream: boolean,
  work: (exchange: Exchange) => Promise<object>,
): Promise<object | undefined> {
  const { raw } = reply;
  const gone = new AbortController();
  raw.once('close', () => gone.abort(new CiphermaxError('CLOSED', 'The client has gone.')));
  const write = (text: string): void => {
    if (!raw.headersSent) {
      reply.hijack();
      const type = isStream ? 'text/event-stream' : 'application/json';
      raw.writeHead(200, { 'content-type': `${type}; charset=utf-8`, 'cache-control': 'no-store' });
    }
    raw.write(text);
  };
  const writeValue = (value: object): void =>
    write(isStream ? `data: ${JSON.stringify(value)}\n\n` : JSON.stringify(value));
  const filler = setInterval(() => write(isStream ? ':\n\n' : ' '), SILENCE_MS[isStream ? 'stream' : 'whole']);
  try {
    const whole = await work({ signal: gone.signal, send: isStream ? writeValue : (): void => {} });
    if (!isStream && !raw.headersSent) return whole;
    if (isStream) write('data: [DONE]\n\n');
    else writeValue(whole);
  } catch (error) {
    if (!raw.headersSent) throw error;
    writeValue(openAiAnswerTo(error).body);
  } finally {
    clearInterval(filler);
  }
  raw.end();
  return undefined;
}
