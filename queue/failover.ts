// After a failover the address leads to the new primary, but open sockets may stay with the old one, which has become
// a replica. A connection treats a replica as a Redis that is away: it reconnects until it finds a primary.
import { createConnection, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { AbstractConnector, type RedisOptions } from 'ioredis';

/** ioredis's word for "reconnect, and send the refused command again". */
const RESEND = 2;

/**
 * What a demoted primary answers: to a write, to a blocked read, and to anything while it has lost its new primary or
 * is copying from it. Before Redis 7, a script's error has the code in its middle.
 */
export function isDemoted({ message }: Error): boolean {
  return /(^|-)(READONLY|UNBLOCKED|MASTERDOWN|LOADING) /.test(message);
}

/** Options for ioredis, which BullMQ's copies of a connection inherit. `onRefusal` hears why a socket is given up. */
export function followPrimary(onRefusal: (error: Error) => void): Pick<RedisOptions, 'Connector' | 'reconnectOnError'> {
  class PrimaryConnector extends AbstractConnector {
    private readonly options: RedisOptions;

    constructor(options: unknown) {
      super((options as RedisOptions).disconnectTimeout!);
      this.options = options as RedisOptions;
    }

    async connect(): Promise<Socket> {
      const { host, port = 0, tls } = this.options;
      const socket = tls ? connectTls({ host, port, ...(tls as ConnectionOptions) }) : createConnection({ host, port });
      // ioredis starts to listen a moment later, and then looks here for what it missed.
      socket.once('error', (error) => (this.firstError = error));
      this.stream = socket;
      return socket;
    }

    /** Each refused command asks for this, and once is enough. */
    override disconnect(): void {
      if (!this.stream?.writableEnded) super.disconnect();
    }

    /** Gets the fields of INFO, before any command is sent on a new socket. */
    override check(info: Record<string, string>): boolean {
      const readOnly = info.role === 'slave' && info.slave_read_only !== '0';
      if (readOnly) onRefusal(new Error('READONLY It is a replica.'));
      return !readOnly;
    }
  }

  return {
    Connector: PrimaryConnector,
    reconnectOnError(error) {
      if (!isDemoted(error)) return false;
      onRefusal(error);
      return RESEND;
    },
  };
}
