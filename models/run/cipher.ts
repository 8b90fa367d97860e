// All that a model needs of the secret key, and what stands in for it in the simulator.
import type { Target } from '../../he/evaluator.js';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import type { KeyId } from '../../he/keys/key-id.js';
import type { Keyring } from '../../he/keys/keyring.js';
import type { Params } from '../../he/params.js';
import { Simulator, type SimulatedCiphertext } from '../../he/simulator.js';
import { isStub } from '../../jobs/residency.js';
import type { Listeners } from '../../support/progress.js';

export interface Cipher<C extends Target> {
  readonly params: Params;
  readonly simulated: boolean;
  makeKeys(ids: readonly KeyId[], listeners: Listeners): Promise<void>;
  encrypt(slots: Float64Array, target: Target): C;
  decrypt(ciphertext: C): Float64Array;
  /** False if it is damaged. Only for values within their range. */
  isIntact(ciphertext: C): boolean;
  close(): void;
}

export function keyringCipher(keyring: Keyring): Cipher<PackedCiphertext> {
  return {
    params: keyring.owner.params,
    simulated: false,
    async makeKeys(ids, { onProgress, signal }) {
      await keyring.addKeys(ids, { onFraction: (fraction) => onProgress?.({ status: 'keys', fraction }), signal });
    },
    encrypt: (slots, target) => keyring.encryptor.encrypt(slots, target),
    decrypt: (ciphertext) => keyring.decryptor.decrypt(ciphertext),
    // What never left the card is like a value within a job, which nobody can check either.
    isIntact: (ciphertext) => isStub(ciphertext) || keyring.isIntact(ciphertext),
    close: () => keyring.close(),
  };
}

export function simulatedCipher(params: Params): Cipher<SimulatedCiphertext> {
  const simulator = new Simulator(params, { overflow: 'wrap' });
  return {
    params,
    simulated: true,
    makeKeys: async () => undefined,
    encrypt: (slots, target) => simulator.encrypt(slots, target),
    decrypt: (ciphertext) => simulator.decode(ciphertext)[0],
    isIntact: () => true,
    close: () => undefined,
  };
}
