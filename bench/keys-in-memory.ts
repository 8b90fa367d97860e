import type { KeyLookup } from '../he/key-switcher.js';
import type { KeyHolder } from '../he/keys/key-holder.js';
import { keyName } from '../he/keys/key-id.js';
import { evaluationKeyLayout, loadKey } from '../he/keys/public-keys.js';
import type { Poly } from '../he/ring/poly.js';
import type { Ring } from '../he/ring/ring.js';

/** Makes each key when it is first used. For benchmarks and tests, where one program plays client and worker. */
export function keysInMemory(ring: Ring, holder: KeyHolder): KeyLookup {
  const keys = new Map<string, Poly>();
  return (id) => {
    const name = keyName(id);
    if (!keys.has(name))
      keys.set(name, loadKey(ring, holder.secret, evaluationKeyLayout(id), holder.makeEvaluationKey(id)));
    return keys.get(name)!;
  };
}
