// The routes of models/remote/protocol.ts. Each looks only in the folder of the user whose token came with the request.
import { basename, dirname, join, resolve } from 'node:path';
import send from '@fastify/send';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { z } from 'zod';
import * as protocol from '../models/remote/protocol.js';
import { CiphermaxError } from '../support/errors.js';
import type { App } from './app.js';
import { bodyTooLarge } from './bodies.js';
import type { UserCalls } from './calls.js';
import { KeySets } from './key-sets.js';
import { notFound } from './limits.js';
import type { Workplace } from './workplace.js';

const { ROUTES, BYTES_TYPE, idSchema, nameSchema } = protocol;

/** An upload that sends nothing for this long is cut. */
const SILENCE_MS = 60_000;

const bytes = { content: { [BYTES_TYPE]: { schema: z.string().meta({ format: 'binary' }) } } };
const nothing = z.undefined();

/** If its reader gives up, the rest is dropped, so that the refusal gets through. */
async function* bodyOf({ raw }: FastifyRequest): AsyncGenerator<Buffer> {
  raw.setTimeout(SILENCE_MS, () => raw.destroy());
  try {
    yield* raw.iterator({ destroyOnReturn: false });
  } finally {
    raw.socket?.setTimeout(0);
    raw.resume();
  }
}

/** Aborted when the request's connection is gone. */
function whileWanted({ raw }: FastifyReply): AbortSignal {
  const gone = new AbortController();
  raw.once('close', () => gone.abort(new CiphermaxError('UNAVAILABLE', 'The connection was closed.')));
  return gone.signal;
}

async function sendFile(reply: FastifyReply, path: string): Promise<never> {
  const options = { root: resolve(dirname(path)), contentType: false, cacheControl: false };
  const { statusCode, headers, stream } = await send(reply.request.raw, basename(path), options);
  if (statusCode === 404) throw notFound('file');
  return reply.code(statusCode).headers(headers).type(BYTES_TYPE).send(stream) as never;
}

export function addModelRoutes(app: App, { models }: Workplace): void {
  app.get(
    ROUTES.models,
    { schema: { summary: 'List the models', response: { 200: protocol.modelListSchema } } },
    () => ({
      protocol: protocol.PROTOCOL_VERSION,
      models: [...models.values()].map(({ listing }) => listing),
    }),
  );

  const params = z.object({ model: nameSchema, file: nameSchema });
  const summary = "Get a file of a model's client half, or a range of it";
  app.get(ROUTES.modelFile, { schema: { summary, params, response: { 200: bytes } } }, (request, reply) => {
    const { file } = request.params;
    const model = models.get(request.params.model);
    if (model?.listing.files.some(({ name }) => name === file)) return sendFile(reply, join(model.folder, file));
    throw new CiphermaxError('NOT_FOUND', 'No model of this gateway has that file. See its list of models.');
  });
}

export function addKeyRoutes(app: App, place: Workplace, calls: UserCalls): void {
  const setsOf = ({ user }: FastifyRequest): KeySets => new KeySets(place.data, user);
  const params = z.object({ keySet: idSchema });
  const response = { 200: protocol.keySetSchema };

  app.post(
    ROUTES.keySets,
    { schema: { summary: 'Open a key set', body: protocol.keySetRequestSchema, response } },
    (request) => setsOf(request).open(request.body, place.params).state(),
  );
  app.get(
    ROUTES.keySets,
    { schema: { summary: 'List your key sets', response: { 200: protocol.keySetListSchema } } },
    (request) => ({
      keySets: setsOf(request)
        .all()
        .map((keySet) => keySet.state()),
    }),
  );
  app.get(ROUTES.keySet, { schema: { summary: 'See which keys have come', params, response } }, (request) =>
    setsOf(request).get(request.params.keySet).state(),
  );
  app.delete(
    ROUTES.keySet,
    { schema: { summary: 'Remove a key set, with its calls', params, response: { 204: nothing } } },
    (request, reply) => {
      const keySet = setsOf(request).get(request.params.keySet);
      calls.removeWithKeySet(request.user, keySet.id);
      keySet.remove();
      return reply.code(204).send(undefined);
    },
  );
  app.patch(
    ROUTES.key,
    {
      config: { takesBytes: true },
      schema: {
        summary: "Send an evaluation key's file, from `offset` on",
        params: params.extend({ key: nameSchema }),
        querystring: protocol.uploadQuerySchema,
        response: { 200: protocol.uploadSchema },
      },
    },
    (request) => {
      const keySets = setsOf(request);
      const room = request.query.bytes - request.query.offset;
      if (Number(request.headers['content-length']) > room) throw bodyTooLarge(room);
      const piece = { ...request.query, body: bodyOf(request) };
      return keySets.get(request.params.keySet).upload(request.params.key, piece, (bytes) => keySets.checkRoom(bytes));
    },
  );
}

export function addCallRoutes(app: App, place: Workplace, calls: UserCalls): void {
  const params = z.object({ call: idSchema });
  const response = { 200: protocol.callStatusSchema };

  app.post(
    ROUTES.calls,
    {
      schema: { summary: 'Plan a call', body: protocol.callRequestSchema, response: { 200: protocol.callPlanSchema } },
    },
    (request, reply) => calls.plan(request.user, request.body, whileWanted(reply)),
  );
  app.put(
    ROUTES.input,
    {
      config: { takesBytes: true },
      schema: { summary: "Send a call's ciphertexts, which starts it", params, response },
    },
    (request) => calls.start(request.user, calls.get(request.user, request.params.call), bodyOf(request)),
  );
  app.get(
    ROUTES.call,
    {
      schema: {
        summary: 'Ask after a call, which keeps it going',
        params,
        querystring: protocol.waitQuerySchema,
        response,
      },
    },
    ({ user, params, query }, reply) =>
      calls.wait(user, calls.get(user, params.call), 1000 * query.wait, whileWanted(reply)),
  );
  app.get(
    ROUTES.output,
    { schema: { summary: "Get a call's output and its alarm", params, response: { 200: bytes } } },
    ({ user, params }, reply) => sendFile(reply, calls.outputOf(calls.get(user, params.call))),
  );
  app.delete(
    ROUTES.call,
    { schema: { summary: 'Stop a call, and free its cache', params, response: { 204: nothing } } },
    ({ user, params }, reply) => {
      calls.remove(calls.get(user, params.call));
      return reply.code(204).send(undefined);
    },
  );
  app.get(
    ROUTES.usage,
    { schema: { summary: 'See your usage and your limits', response: { 200: protocol.usageSchema } } },
    ({ user }) => ({
      user: user.name,
      today: place.usage.today(user),
      keyBytes: new KeySets(place.data, user).bytes,
      conversations: calls.allOf(user).length,
      limits: user.limits,
    }),
  );
}
