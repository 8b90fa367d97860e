import { existsSync, readdirSync } from 'node:fs';
import type { Owner } from '../he/formats/owner.js';
import { badResult } from '../he/keys/decrypt.js';
import type { KeyFolder } from '../he/keys/key-folder.js';
import { keyName, type KeyId } from '../he/keys/key-id.js';
import type { Assignment } from './worker.js';

type Offer = Pick<Assignment, 'keys' | 'readKey'>;

/** Offers a worker those of some evaluation keys that a folder has. No other file can be read through it. */
export function offerKeys(folder: KeyFolder, owner: Owner, ids: readonly KeyId[]): Offer {
  return offerNamed(folder, owner, ids.map(keyName));
}

/** For a worker in this process, which reads only those that its own dry run names. */
export function offerAllKeys(folder: KeyFolder, owner: Owner): Offer {
  const path = folder.evaluationPath(owner);
  const files = existsSync(path) ? readdirSync(path).filter((file) => file.endsWith('.key')) : [];
  return offerNamed(
    folder,
    owner,
    files.map((file) => file.slice(0, -'.key'.length)),
  );
}

function offerNamed(folder: KeyFolder, owner: Owner, names: readonly string[]): Offer {
  const paths = new Map(names.map((name) => [name, folder.evaluationPath(owner, name)]));
  return {
    keys: [...paths]
      .map(([name, path]) => ({ name, path, digest: folder.digest(path) ?? '' }))
      .filter(({ digest }) => digest),
    readKey: async ({ name }) => {
      if (!paths.has(name)) throw badResult('The worker asked for a key that is not its to have.');
      return folder.borrow(paths.get(name)!);
    },
  };
}
