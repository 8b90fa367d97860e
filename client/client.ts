// The side of a pipeline that holds the secret key, or just the public one.
import { badArgument, closedError, CiphermaxError } from '../support/errors.js';
import type { Target } from '../he/evaluator.js';
import type { Owner } from '../he/formats/owner.js';
import { decryptRounded } from '../he/keys/decrypt.js';
import type { KeyId } from '../he/keys/key-id.js';
import { Keyring, type KeyringOptions } from '../he/keys/keyring.js';
import { primeAt, type Params } from '../he/params.js';
import { checkOptionNames } from '../support/options.js';
import { warnIfInsecure, type Listeners } from '../support/progress.js';
import { checkSealData, noteOf, storageFor, unwrap, wrap, type Ciphertext, type Storage } from './ciphertext.js';
import { noteDecrypted, weightsOf } from './plain-slots.js';

/** Half of q0, and what a 64-bit coefficient holds. */
const LEVEL_0_CAPACITY = 2 ** 48.99;
const COEFFICIENT_CAPACITY = 2 ** 61;

export interface ClientOptions extends Omit<KeyringOptions, 'sealSecretKey'>, Listeners {
  /** A secret key that SEAL made on our primes, as SEAL saved it. A folder without a key takes it, and any other must match. */
  readonly sealSecretKey?: Uint8Array | string;
}

export interface BaseClient extends Storage {
  /** Missing slots are zero. The scale is 2^48 by default. */
  encrypt(slots: ArrayLike<number>, target: { readonly level: number; readonly scale?: number }): Ciphertext;
  /** `bits` overrules the accuracy that the ciphertext's plan asked for, which SEAL's bytes do not carry. */
  decrypt(ciphertext: Ciphertext, options: { readonly bits?: number }): Float64Array;
  /**
   * All slots, rounded to 2^-24 unless the scale is low or the plan asked for more bits. Even so, never hand them to a
   * party that saw the ciphertext: together they can give the key away.
   */
  decrypt(ciphertext: Ciphertext): Float64Array;
  close(): Promise<void>;
}

/** A client, and what the floors above need to give it more members. */
export interface ClientAccess {
  readonly client: BaseClient;
  readonly owner: Owner;
  /** Throws once the client is closed. */
  readonly keyring: () => Keyring;
  readonly addKeys: (ids: readonly KeyId[]) => Promise<void>;
}

/** A value that does not fit would wrap around the modulus, and can come back as another with no sign of it. */
function checkSizes(params: Params, slots: ArrayLike<number>, { level, scale }: Target): void {
  const refuseAbove = (limit: number, holder: string, remedy: string): void => {
    for (let slot = 0; slot < slots.length; slot++) {
      if (Math.abs(slots[slot]) <= limit) continue;
      const problem = `Slot ${slot} holds ${slots[slot]}, and ${holder} numbers up to ±${limit.toPrecision(3)}.`;
      throw new CiphermaxError('OUT_OF_RANGE', `${problem} ${remedy}`);
    }
  };
  const lowest = LEVEL_0_CAPACITY / scale;
  if (level === 0) return refuseAbove(lowest, 'level 0 at this scale holds', 'Give a higher level or a lower scale.');
  const remedy = 'Give a lower scale, or take one public constant off all scores and off their range.';
  refuseAbove(COEFFICIENT_CAPACITY / scale, 'this scale holds', remedy);
  const weights = weightsOf(slots);
  if (!weights || Math.min(level, weights.level) !== 1) return;
  refuseAbove(
    (lowest * primeAt(params, 1)) / weights.scale,
    'a weighted sum of these values would end at level 0, which holds',
    'Plan with `levelsLeft: 2`, and encrypt at that level.',
  );
}

function encryptSlots(
  keyring: Keyring,
  slots: ArrayLike<number>,
  target: Parameters<BaseClient['encrypt']>[1],
): Ciphertext {
  const { params } = keyring.owner;
  const { level, scale = params.scale } = target ?? {};
  if (!Number.isInteger(level) || level < 0 || level > params.maxLevel) {
    throw badArgument('level', `a whole number from 0 to ${params.maxLevel}`, level);
  }
  if (!(scale >= 2 ** 20 && scale <= 2 ** 60)) throw badArgument('scale', 'a number from 2^20 to 2^60', scale);
  if (!(slots?.length <= params.slots))
    throw badArgument('the slots', `at most ${params.slots} numbers`, slots?.length);
  const stray = Array.from(slots).findIndex((value) => !Number.isFinite(value));
  if (stray >= 0) throw badArgument(`slot ${stray}`, 'a finite number', slots[stray]);
  checkSizes(params, slots, { level, scale });
  const values = new Float64Array(params.slots);
  values.set(slots);
  return wrap(keyring.owner, keyring.encryptor.encrypt(values, { level, scale }));
}

function decryptSlots({ owner, decryptor }: Keyring, ciphertext: Ciphertext, bits?: number): Float64Array {
  if (bits !== undefined && !(bits >= 1 && bits <= 52)) throw badArgument('bits', 'a number from 1 to 52', bits);
  const packed = unwrap(owner, ciphertext);
  const note = noteOf(ciphertext);
  return noteDecrypted(decryptRounded(owner.params, decryptor, packed, bits ?? note.bits), note.probabilities === true);
}

export async function accessClient(options: ClientOptions): Promise<ClientAccess> {
  checkOptionNames('openClient', options);
  const { onProgress, signal, sealSecretKey } = options;
  if (sealSecretKey !== undefined) checkSealData(sealSecretKey);
  let opened: Keyring | undefined = await Keyring.open(options, 'any');
  const { owner } = opened;
  const { params } = owner;
  warnIfInsecure(params, onProgress);
  const storage = storageFor(owner);
  const keyring = (): Keyring => {
    if (!opened) throw closedError();
    return opened;
  };
  const addKeys = async (ids: readonly KeyId[]): Promise<void> => {
    await keyring().addKeys(ids, { onFraction: (fraction) => onProgress?.({ status: 'keys', fraction }), signal });
  };
  const client: BaseClient = {
    ...storage,
    encrypt(slots, target) {
      checkOptionNames('encrypt', target, onProgress);
      return encryptSlots(keyring(), slots, target);
    },
    // In `list.map(client.decrypt)` the second argument is an index, which has no `bits`.
    decrypt(ciphertext: Ciphertext, options: { readonly bits?: number } = {}) {
      checkOptionNames('decrypt', options, onProgress);
      return decryptSlots(keyring(), ciphertext, options?.bits);
    },
    async close() {
      storage.close();
      opened?.close();
      opened = undefined;
    },
  };
  return { client, owner, keyring, addKeys };
}
