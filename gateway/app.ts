// What holds for every request: the token, the form of errors, the log, and the description in OpenAPI.
import swagger from '@fastify/swagger';
import Fastify, { type FastifyBaseLogger, type FastifyInstance, type FastifyReply, type FastifyRequest } from 'fastify';
import type { RawReplyDefaultExpression, RawRequestDefaultExpression, RawServerDefault } from 'fastify';
import { jsonSchemaTransform, serializerCompiler, validatorCompiler } from 'fastify-type-provider-zod';
import type { ZodTypeProvider } from 'fastify-type-provider-zod';
import { BYTES_TYPE, errorSchema, PROTOCOL_VERSION } from '../models/remote/protocol.js';
import { CiphermaxError } from '../support/errors.js';
import { answerTo } from './failures.js';
import { OverLimit } from './limits.js';
import type { User } from './users.js';
import type { Workplace } from './workplace.js';

declare module 'fastify' {
  interface FastifyRequest {
    /** Absent only on an open route. */
    user: User;
  }
  interface FastifyContextConfig {
    /** It needs no token. */
    open?: boolean;
    /** Its handler reads the body as it comes. */
    takesBytes?: boolean;
  }
}

export type App = FastifyInstance<
  RawServerDefault,
  RawRequestDefaultExpression,
  RawReplyDefaultExpression,
  FastifyBaseLogger,
  ZodTypeProvider
>;

/** In PEM. */
export interface Tls {
  readonly cert: Buffer;
  readonly key: Buffer;
}

/** Of one user at one gateway. Each may hold a file open, or a key in memory. */
const MAX_OPEN_REQUESTS = 64;

export async function createApp(place: Workplace, tls?: Tls): Promise<App> {
  const { log, metrics } = place;
  const refuse = (error: unknown, request: FastifyRequest, reply: FastifyReply): void => {
    const { status, failure } = answerTo(error);
    if (status === 500 && !request.raw.readableAborted) {
      log.error({ route: request.routeOptions.url, stack: (error as Error).stack }, 'request failed');
    }
    if (status === 401) reply.header('WWW-Authenticate', 'Bearer');
    if (error instanceof OverLimit && error.retrySeconds) reply.header('Retry-After', error.retrySeconds);
    void reply.code(status).type('application/json').send({ error: failure });
  };
  // Fastify's own log has each request's URL, where a careless client may put its token.
  const options = { logger: false, forceCloseConnections: true, frameworkErrors: refuse, ...(tls && { https: tls }) };
  const app = Fastify(options).withTypeProvider<ZodTypeProvider>() as App;
  app.setValidatorCompiler(validatorCompiler).setSerializerCompiler(serializerCompiler).setErrorHandler(refuse);
  app.setNotFoundHandler(() => {
    throw new CiphermaxError('NOT_FOUND', 'This gateway has no such route. See /openapi.json.');
  });
  app.addContentTypeParser(BYTES_TYPE, (_request, _body, done) => done(null));

  requireTokens(app, place);
  app.addHook('onResponse', async ({ routeOptions, method, user }, { statusCode: status, elapsedTime }) => {
    const route = `${method} ${routeOptions.url ?? 'other'}`;
    metrics.requestEnded(route, status);
    if (!routeOptions.config.open)
      log.info({ user: user?.name, route, status, ms: Math.round(elapsedTime) }, 'request');
  });
  await describe(app);
  return app;
}

function requireTokens(app: App, { users, log }: Workplace): void {
  const open = new Map<string, number>();
  const userWith = (token: string): User | undefined => {
    try {
      return users.withToken(token);
    } catch (error) {
      log.error({ error: (error as Error).message }, 'cannot read the users');
      throw new CiphermaxError('UNAVAILABLE', 'This gateway cannot check tokens now. Try again, or tell its owner.');
    }
  };
  app.decorateRequest('user');
  app.addHook('onRequest', async (request, reply) => {
    const { config } = request.routeOptions;
    if (config.open) return;
    const token = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1];
    const user = token && userWith(token);
    if (!user) {
      const remedy = "Set CIPHERMAX_TOKEN to one from the gateway's owner.";
      throw new CiphermaxError('UNAUTHORIZED', `The bearer token is missing, unknown or revoked. ${remedy}`);
    }
    request.user = user;
    const count = (change: number): number => open.set(user.id, (open.get(user.id) ?? 0) + change).get(user.id)!;
    reply.raw.once('close', () => count(-1));
    if (count(1) > MAX_OPEN_REQUESTS) throw new OverLimit(`You may have ${MAX_OPEN_REQUESTS} requests open.`, 1);
    // Another parser would read the body before the handler does.
    if (config.takesBytes) request.headers['content-type'] = BYTES_TYPE;
  });
}

async function describe(app: App): Promise<void> {
  app.addHook('onRoute', ({ schema, config }) => {
    if (!schema || config?.open) return;
    schema.security = [{ token: [] }];
    schema.response = { ...(schema.response as object), default: errorSchema };
  });
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: { title: 'ciphermax gateway', version: String(PROTOCOL_VERSION) },
      components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
    },
    transform(route) {
      const { schema, url } = jsonSchemaTransform(route);
      const body = { consumes: [BYTES_TYPE], body: { type: 'string', format: 'binary' } };
      return { url, schema: { ...schema, ...(route.route.config?.takesBytes && body) } };
    },
  });
  app.get('/openapi.json', { config: { open: true }, schema: { hide: true } }, () => app.swagger());
}
