// A worker on a card in this process keeps a conversation's cache. The driver then holds stubs in its place.
import { randomUUID } from 'node:crypto';
import type { Target } from '../../he/evaluator.js';
import type { PackedCiphertext } from '../../he/formats/ciphertexts.js';
import type { Owner } from '../../he/formats/owner.js';
import type { KeyFolder } from '../../he/keys/key-folder.js';
import { stubOf, type Residence, type Worker } from '../../jobs/worker.js';
import { workerBackend, type Backend } from './backends.js';

const ids = new WeakMap<PackedCiphertext, string>();

export const isOnCard = (ciphertext: PackedCiphertext): boolean => ids.has(ciphertext);

/** Its jobs throw `ResidentLost` if the card no longer has a cache. Only the tokens can bring that back. */
export function cardBackend(
  worker: Worker,
  residence: Residence,
  folder: KeyFolder,
  owner: Owner,
): Backend<PackedCiphertext> {
  const travelling = workerBackend(worker, folder, owner);
  const forgotten = new FinalizationRegistry<string>((id) => residence.drop([id]));
  const stubFor = (id: string, target: Target): PackedCiphertext => {
    const stub = stubOf(target);
    ids.set(stub, id);
    forgotten.register(stub, id);
    return stub;
  };
  return {
    // Such a worker dies only with its client, and each further job would move the stream off the card and back.
    secondsPerJob: Infinity,
    keepsCaches: true,
    async run(dispatch, stats) {
      const { inputs, expected, caches } = dispatch;
      const residents = {
        inputs: inputs.map((input) => ids.get(input)),
        results: caches.map((isCache) => (isCache ? randomUUID() : undefined)),
      };
      // Made first, so that the card is rid of them too if the job fails late.
      const stubs = residents.results.map((id, i) => id && stubFor(id, expected[i]));
      const sent = {
        inputs: inputs.filter((input) => !isOnCard(input)),
        expected: expected.filter((_, i) => !caches[i]),
      };
      const received = [...(await travelling.run({ ...dispatch, ...sent, residents }, stats))];
      return stubs.map((stub) => stub ?? received.shift()!);
    },
    release: (ciphertexts) => residence.spare(ciphertexts.flatMap((ciphertext) => ids.get(ciphertext) ?? [])),
    close: () => travelling.close(),
  };
}
