// `keys --server`: what a gateway holds of a user's, and how much of their limits that is.
import { rmSync } from 'node:fs';
import { Gateway } from '../models/remote/connection.js';
import { keysOfGateway } from '../models/remote/gateway-keys.js';
import { keySetListSchema, pathOf, ROUTES, usageSchema } from '../models/remote/protocol.js';
import { formatBytes } from '../support/memory.js';
import { writeOutput } from '../support/output-file.js';
import { formatTable } from '../support/table-text.js';

interface Flags {
  readonly server?: string;
  readonly keys?: string;
  readonly clear?: boolean;
  readonly clearSecret?: boolean;
}

export async function showGatewayKeys(flags: Flags, signal: AbortSignal): Promise<void> {
  const gateway = new Gateway(flags);
  const folder = keysOfGateway(gateway, flags.keys);
  if (flags.clearSecret) rmSync(folder, { recursive: true, force: true });
  if (flags.clear || flags.clearSecret) {
    for (const { id } of (await gateway.json(keySetListSchema, { path: ROUTES.keySets, signal })).keySets)
      await gateway.send({ method: 'DELETE', path: pathOf(ROUTES.keySet, { keySet: id }), signal });
  }
  const { user, today, keyBytes, conversations, limits } = await gateway.json(usageSchema, {
    path: ROUTES.usage,
    signal,
  });
  const rows = [
    ['user', user.replace(/\p{C}/gu, ' ')],
    ['keys there', `${formatBytes(keyBytes)} of ${formatBytes(limits.keyBytes)}`],
    ['conversations', `${conversations} of ${limits.conversations}`],
    ['worker seconds today', `${Math.round(today.workerSeconds)} of ${limits.workerSeconds}`],
    ['folder of your secret keys', folder],
  ];
  await writeOutput(undefined, [formatTable(rows)], signal);
}
