// OpenAI's API in the clear, for programs on this machine, in front of a gateway that gets only ciphertexts.
import { createHash, timingSafeEqual } from 'node:crypto';
import Fastify, { type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import { isLoopback } from '../../models/remote/connection.js';
import type { ListedModel } from '../../models/remote/protocol.js';
import type { OpenEncoder } from '../tasks/encoders/encodings.js';
import { encryptedSequences, type OpenDecoder, type Sequences } from '../tasks/sequences.js';
import { completeChat, completeText } from './completions.js';
import { answerEmbeddings, type Embedder, openEmbedder } from './embeddings.js';
import { openAiAnswerTo, Refusal } from './errors.js';
import type { ProxyModels } from './models.js';
import { parseChat, parseCompletion, parseEmbedding } from './requests.js';
import { answerSlowly } from './slow-answer.js';

export interface ProxyServices {
  readonly openEncryptedDecoder: OpenDecoder;
  readonly openEncryptedEncoder: OpenEncoder;
}

const MAX_BODY_BYTES = 2 ** 23;

/** A page can point a name of its own at this machine, which `Host` shows, or call it openly, which its browser tells. */
async function refuseWebPages({ headers }: FastifyRequest): Promise<void> {
  const { host = '', origin, 'sec-fetch-site': site = 'none' } = headers;
  if (!isLoopback(host.toLowerCase().replace(/:\d+$/, '')))
    throw new Refusal(403, 'forbidden_host', 'This proxy answers only as localhost or 127.0.0.1. Use one in its URL.');
  if (origin !== undefined || site !== 'none')
    throw new Refusal(403, 'forbidden_origin', 'This proxy answers no web page. Call it from a program.');
}

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

function requireKey(apiKey: string): (request: FastifyRequest) => Promise<void> {
  return async ({ headers }) => {
    const given = /^Bearer +(.*)$/i.exec(headers.authorization ?? '')?.[1] ?? '';
    if (timingSafeEqual(digestOf(given), digestOf(apiKey))) return;
    throw new Refusal(401, 'invalid_api_key', "The API key is wrong. Give that of the proxy's CIPHERMAX_PROXY_KEY.");
  };
}

function refuse(error: unknown, _request: FastifyRequest, reply: FastifyReply): void {
  const { status, body } = openAiAnswerTo(error);
  // OpenAI's clients would repeat the request, and each failed result uses up some of the keys' life.
  void reply.code(status).header('x-should-retry', 'false').send(body);
}

const describe = ({ name }: ListedModel): object => ({ id: name, object: 'model', created: 0, owned_by: 'ciphermax' });

/** Without `apiKey`, it answers any user of this machine. */
export function createProxy(models: ProxyModels, services: ProxyServices, apiKey?: string): FastifyInstance {
  const app = Fastify({ bodyLimit: MAX_BODY_BYTES, forceCloseConnections: true, frameworkErrors: refuse });
  app.removeContentTypeParser('text/plain');
  app.addHook('onRequest', refuseWebPages).setErrorHandler(refuse);
  if (apiKey !== undefined) app.addHook('onRequest', requireKey(apiKey));
  app.addHook('onClose', () => models.close());
  app.setNotFoundHandler(() => {
    const routes = '/v1/models, /v1/completions, /v1/chat/completions and /v1/embeddings';
    throw new Refusal(404, 'unknown_url', `This proxy has no such route. It has ${routes}.`);
  });

  const decoder = (name: string, signal: AbortSignal): Promise<Sequences> =>
    models.open(name, 'decoder', (opened) => encryptedSequences(opened, services.openEncryptedDecoder), signal);
  const embedder = (name: string, signal: AbortSignal): Promise<Embedder> =>
    models.open(name, 'encoder', (opened) => openEmbedder(opened, services.openEncryptedEncoder), signal);

  app.get('/v1/models', async () => ({ object: 'list', data: (await models.list()).map(describe) }));
  app.get<{ Params: { name: string } }>('/v1/models/:name', ({ params }) => models.find(params.name).then(describe));
  app.post('/v1/completions', async ({ body }, reply) => {
    const request = parseCompletion(body);
    return answerSlowly(reply, request.stream === true, async (exchange) =>
      completeText(await decoder(request.model, exchange.signal), request, exchange),
    );
  });
  app.post('/v1/chat/completions', async ({ body, headers }, reply) => {
    const request = parseChat(body);
    return answerSlowly(reply, request.stream === true, async (exchange) =>
      completeChat(await decoder(request.model, exchange.signal), request, exchange, headers.authorization),
    );
  });
  app.post('/v1/embeddings', async ({ body }, reply) => {
    const request = parseEmbedding(body);
    return answerSlowly(reply, false, async ({ signal }) =>
      answerEmbeddings(await embedder(request.model, signal), request, signal),
    );
  });
  return app;
}
