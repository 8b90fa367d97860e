// One address before several gateways. Each connection goes to the next, and all can be cut.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

export interface Balancer {
  readonly url: string;
  /** Cuts every connection, and for so long each new one. */
  cut(ms: number): Promise<void>;
  close(): void;
}

/** `urls` is read for each connection, so a gateway can be replaced. */
export async function startBalancer(urls: () => readonly string[]): Promise<Balancer> {
  const open = new Set<Socket>();
  let connections = 0;
  let isCut = false;
  const server = createServer({ noDelay: true }, (near) => {
    if (isCut) return void near.destroy();
    const { port } = new URL(urls()[connections++ % urls().length]);
    const far = connect({ port: Number(port), host: '127.0.0.1', noDelay: true });
    open.add(near);
    for (const socket of [near, far]) socket.on('error', () => [near, far].forEach((end) => end.destroy()));
    near.pipe(far).pipe(near);
    near.on('close', () => {
      open.delete(near);
      far.destroy();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cutAll = (): void => open.forEach((socket) => socket.destroy());
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async cut(ms) {
      isCut = true;
      cutAll();
      await sleep(ms);
      isCut = false;
    },
    close() {
      server.close();
      cutAll();
    },
  };
}
