import { once } from 'node:events';
import { createServer } from 'node:http';

export interface Passing {
  method: string;
  url: string;
  headers: Record<string, any>;
  body: Buffer;
  /** Hands the request to the gateway, with another body if one is given. */
  forward(body?: Buffer): Promise<Answer>;
}
export interface Answer {
  status: number;
  body: Buffer;
  headers?: Record<string, string>;
}

/** Stands before a gateway, notes each request, and lets `meddle` answer in its place. Returning 'cut' drops the line. */
export async function startRelay(target: string) {
  const relay = {
    url: '',
    seen: [] as Passing[],
    meddle: undefined as ((request: Passing) => Promise<Answer | 'cut' | undefined>) | undefined,
    count: (method: string, path: RegExp) => relay.seen.filter((r) => r.method === method && path.test(r.url)).length,
    close: () => void server.close().closeAllConnections(),
  };
  const server = createServer(async (request, response) => {
    const { method, url, headers } = request as any;
    const received = Buffer.concat(await request.toArray());
    async function forward(body = received) {
      const passed = Object.entries<string>(headers).filter(([name]) =>
        /^(authorization|content-type|range)$/.test(name),
      );
      const answer = await fetch(target + url, { method, headers: passed, body: body.length ? body : undefined });
      const retry = answer.headers.get('retry-after');
      const kept = retry ? { 'retry-after': retry } : undefined;
      return { status: answer.status, body: Buffer.from(await answer.arrayBuffer()), headers: kept };
    }
    const passing = { method, url, headers, body: received, forward };
    relay.seen.push(passing);
    const answer = await (async () => (await relay.meddle?.(passing)) ?? forward())().catch(() => 'cut' as const);
    if (answer === 'cut') response.destroy();
    else response.writeHead(answer.status, answer.headers).end(answer.body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  relay.url = `http://127.0.0.1:${(server.address() as any).port}`;
  return relay;
}

/** The gateway's own answer, with its JSON changed. */
export async function edited(request: Passing, edit: (json: any) => unknown): Promise<Answer> {
  const answer = await request.forward();
  const json = JSON.parse(String(answer.body));
  edit(json);
  return { ...answer, body: Buffer.from(JSON.stringify(json)) };
}
