// The key set for one gateway. A dishonest worker learns a yes or no about the secret key from each result that does or
// does not fail, and some 430 of those give the key. So each gateway has its own, which lasts for four failures.
//
//   KEYS/gateways/HOST-HASH/N/PARAMS/           the Nth key set
//   KEYS/gateways/HOST-HASH/N/PARAMS.failures   a byte for each of its failures, which all processes append to
import { appendFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { ownerHeader } from '../../he/formats/owner.js';
import { type KeyId, keyName } from '../../he/keys/key-id.js';
import { defaultKeyRoot } from '../../he/keys/key-places.js';
import { Keyring, type KeyringOptions } from '../../he/keys/keyring.js';
import { evaluationKeyBytes } from '../../he/keys/public-keys.js';
import { paramsNamed } from '../../he/params.js';
import { readBorrowed, returnBytes } from '../../support/borrowed-bytes.js';
import { badArgument } from '../../support/errors.js';
import type { Listeners } from '../../support/progress.js';
import { orAbort } from '../../support/signals.js';
import { type Gateway, hasCode } from './connection.js';
import { keySetSchema, type KeySetState, pathOf, ROUTES, uploadSchema } from './protocol.js';

export const MAX_FAILURES = 4;
const PIECE_BYTES = 2 ** 23;
/** The next is made and sent while the gateway checks and stores one. */
const KEYS_AT_ONCE = 3;
/** How often an upload may have to go back. */
const MAX_SETBACKS = 8;

export function keysOfGateway({ folderName }: Gateway, root = defaultKeyRoot()): string {
  if (typeof root !== 'string' || !root) throw badArgument('keys', 'the path of a folder', root);
  return join(root, 'gateways', folderName);
}

const failuresIn = (ledger: string): number => statSync(ledger, { throwIfNoEntry: false })?.size ?? 0;

export class GatewayKeys {
  /** What the gateway calls it, once it has been opened there. */
  id?: string;
  /** The gateway may have lost it, so the next call opens it again. */
  isInDoubt = false;
  /** Calls that need the same keys take turns, so that each is sent once. */
  private uploads: Promise<unknown> = Promise.resolve();

  private constructor(
    private readonly gateway: Gateway,
    readonly keyring: Keyring,
    private readonly ledger: string,
  ) {}

  static async open(gateway: Gateway, options: KeyringOptions): Promise<GatewayKeys> {
    const { name } = paramsNamed(options.params);
    for (let number = 1; ; number++) {
      const keys = join(keysOfGateway(gateway, options.keys), String(number));
      const ledger = join(keys, `${name}.failures`);
      if (failuresIn(ledger) >= MAX_FAILURES) continue;
      return new GatewayKeys(gateway, await Keyring.open({ ...options, keys }, 'create'), ledger);
    }
  }

  get failures(): number {
    return failuresIn(this.ledger);
  }

  /** Nothing more may be decrypted with it. */
  get isRetired(): boolean {
    return this.failures >= MAX_FAILURES;
  }

  countFailure(): void {
    appendFileSync(this.ledger, 'x');
    if (this.isRetired) rmSync(this.keyring.folder.path, { recursive: true, force: true });
  }

  /** What the gateway has of it. This also opens it there. */
  private async state({ signal, onProgress }: Listeners): Promise<KeySetState> {
    const body = ownerHeader(this.keyring.owner);
    const state = await this.gateway.json(keySetSchema, {
      method: 'POST',
      path: ROUTES.keySets,
      body,
      signal,
      onProgress,
    });
    this.id = state.id;
    this.isInDoubt = false;
    return state;
  }

  async openedId(listeners: Listeners): Promise<string> {
    return this.id && !this.isInDoubt ? this.id : (await this.state(listeners)).id;
  }

  /** Makes and sends those that the gateway lacks. */
  async upload(ids: readonly KeyId[], listeners: Listeners & { readonly signal: AbortSignal }): Promise<void> {
    if (ids.length === 0) return;
    const upload = this.uploads.then(() => this.uploadAll(ids, listeners));
    this.uploads = upload.catch(() => undefined);
    await orAbort(upload, listeners.signal);
  }

  async close(): Promise<void> {
    await this.uploads;
    this.keyring.close();
  }

  private async uploadAll(ids: readonly KeyId[], listeners: Listeners): Promise<void> {
    const bytesOf = (id: KeyId): number => evaluationKeyBytes(this.keyring.owner.params, id);
    const total = ids.reduce((bytes, id) => bytes + bytesOf(id), 0);
    const state = await this.state(listeners);
    const waiting = [...ids];
    let done = 0;
    const uploadInTurn = async (): Promise<void> => {
      try {
        for (let id = waiting.shift(); id; id = waiting.shift()) {
          listeners.onProgress?.({ status: 'keys', fraction: done / total });
          await this.uploadWhole(id, state, listeners);
          done += bytesOf(id);
        }
      } finally {
        waiting.length = 0;
      }
    };
    const turns = Array.from({ length: KEYS_AT_ONCE }, uploadInTurn);
    await Promise.all(turns).finally(() => Promise.allSettled(turns));
    listeners.onProgress?.({ status: 'keys', fraction: 1 });
  }

  private async uploadWhole(id: KeyId, known: KeySetState, listeners: Listeners): Promise<void> {
    let state = known;
    for (let setbacks = 0; !state.keys[keyName(id)]?.complete; setbacks++) {
      try {
        return await this.uploadKey(id, state, listeners);
      } catch (error) {
        // A piece was cut, or another process sends the same key, or what had come was of a key that was made anew.
        const isGone = (error as NodeJS.ErrnoException).code === 'ENOENT';
        if (setbacks === MAX_SETBACKS || !(isGone || hasCode(error, 'CONFLICT', 'BAD_FILE'))) throw error;
        state = await this.state(listeners);
      }
    }
  }

  /** A key is kept only until it has arrived, so the user's disk needs no room for all of them. */
  private async uploadKey(id: KeyId, keySet: KeySetState, { signal, onProgress }: Listeners): Promise<void> {
    const { keyring, gateway } = this;
    const key = keyName(id);
    const file = keyring.folder.evaluationPath(keyring.owner, key);
    const isNew = (await keyring.addKeys([id], { signal })) > 0;
    const bytes = await readBorrowed(file);
    let offset = isNew ? 0 : (keySet.keys[key]?.received ?? 0);
    for (;;) {
      const body = bytes.subarray(offset, offset + PIECE_BYTES);
      const path = `${pathOf(ROUTES.key, { keySet: keySet.id, key })}?offset=${offset}&bytes=${bytes.length}`;
      const request = { method: 'PATCH', path, body, signal, onProgress } as const;
      const { received, complete } = await gateway.json(uploadSchema, request);
      if (complete) break;
      if (received <= offset) gateway.fault('takes no more of a key');
      offset = received;
    }
    returnBytes(bytes);
    // The sparse secret's security is reckoned for one key under it, so that one is never made twice.
    if (id.kind !== 'to-sparse') rmSync(file, { force: true });
  }
}
