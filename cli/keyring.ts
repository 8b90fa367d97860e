import { Keyring, type KeyringOptions, type KeyringUse, type KeyWatch } from '../he/keys/keyring.js';
import { warnIfInsecure } from '../support/progress.js';
import type { CommandContext } from './command.js';

export async function withKeyring<T>(
  options: KeyringOptions,
  use: KeyringUse,
  context: CommandContext,
  body: (keyring: Keyring, watch: KeyWatch) => Promise<T>,
): Promise<T> {
  const keyring = await Keyring.open(options, use);
  try {
    warnIfInsecure(keyring.owner.params, context.progress.report);
    const onFraction = (fraction: number): void => context.progress.report({ status: 'keys', fraction });
    return await body(keyring, { onFraction, signal: context.signal });
  } finally {
    keyring.close();
  }
}
