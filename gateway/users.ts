// The users file: who may use a gateway, and how much. It holds a hash of each token, and never a token.
import { createHash, randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { lock } from 'proper-lockfile';
import { z } from 'zod';
import { idSchema, type Limits, limitsSchema } from '../models/remote/protocol.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { explainPathError } from '../support/file-errors.js';
import { readJsonFile } from '../support/json.js';
import { checkOutput, writeOutput, writePrivateOutput } from '../support/output-file.js';
import { checkVersion } from '../support/version.js';
import { fileSize } from './data-folder.js';
import { DEFAULT_LIMITS } from './limits.js';

const FORMAT = { format: 'ciphermax-users', version: 1 } as const;
const MAX_FILE_BYTES = 2 ** 26;
const NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}_.@+-]{0,63}$/u;

const entrySchema = z.strictObject({
  name: z.string().regex(NAME),
  /** Names the user's data. A later user of the same name gets another. */
  id: idSchema,
  tokenSha256: z.string().regex(/^[0-9a-f]{64}$/),
  added: z.string(),
  limits: z.strictObject(limitsSchema.shape).partial(),
});
const fileSchema = z.object({
  format: z.literal(FORMAT.format),
  version: z.literal(FORMAT.version),
  users: z.array(entrySchema),
});

type Entry = z.infer<typeof entrySchema>;

export interface User extends Entry {
  readonly limits: Limits;
}

export const newId = (): string => randomBytes(16).toString('hex');

/** A token is 256 random bits, so a slow hash would add nothing. */
const hashOf = (token: string): string => createHash('sha256').update(token).digest('hex');

function readEntries(path: string): Entry[] {
  const remedy = 'Mend it, or start another with `ciphermax user add`.';
  const refusal = (cause: string): CiphermaxError => new CiphermaxError('BAD_FILE', `${path} ${cause}. ${remedy}`);
  const json = readJsonFile(path, { maxBytes: MAX_FILE_BYTES, remedy });
  checkVersion(path, json, FORMAT.version);
  const { data, error } = fileSchema.safeParse(json);
  if (!data) throw refusal(`is no users file: it has a bad "${error.issues[0].path.join('.') || 'format'}"`);
  for (const field of ['name', 'id', 'tokenSha256'] as const) {
    const distinct = new Set(data.users.map((entry) => entry[field]));
    if (distinct.size < data.users.length) throw refusal(`has two users with the same "${field}"`);
  }
  return data.users;
}

export function readUsers(path: string): User[] {
  return readEntries(path).map((entry) => ({ ...entry, limits: { ...DEFAULT_LIMITS, ...entry.limits } }));
}

/** Commands that run at once lose none of each other's changes. */
async function editUsers(path: string, edit: (entries: Entry[]) => Entry[]): Promise<void> {
  if (path === '-') throw badArgument('--users', 'the name of a file', path);
  await checkOutput(path);
  const retries = { retries: 150, minTimeout: 20, maxTimeout: 100 };
  const unlock = await lock(path, { realpath: false, retries }).catch((error: unknown) => {
    throw explainPathError(error, 'write', path);
  });
  try {
    const size = fileSize(path);
    const users = edit(size ? readEntries(path) : []);
    await (size ? writeOutput : writePrivateOutput)(path, [`${JSON.stringify({ ...FORMAT, users }, null, 2)}\n`]);
  } finally {
    await unlock();
  }
}

/** Returns the user's token. */
export async function addUser(path: string, given: string, limits: Partial<Limits> = {}): Promise<string> {
  const name = given.normalize();
  if (!NAME.test(name)) throw badArgument("a user's name", 'up to 64 letters, digits and any of _ . @ + -', name);
  const token = `cmx_${randomBytes(32).toString('base64url')}`;
  await editUsers(path, (entries) => {
    if (entries.some((entry) => entry.name === name)) {
      const remedy = 'For a new token, remove the user first.';
      throw new CiphermaxError('BAD_ARGUMENT', `${path} has the user ${name} already. ${remedy}`);
    }
    return [...entries, { name, id: newId(), tokenSha256: hashOf(token), added: new Date().toISOString(), limits }];
  });
  return token;
}

export function removeUser(path: string, name: string): Promise<void> {
  return editUsers(path, (entries) => {
    const others = entries.filter((entry) => entry.name !== name.normalize());
    if (others.length < entries.length) return others;
    // What was given may be a token.
    throw new CiphermaxError('BAD_ARGUMENT', `${path} has no user of that name. See \`ciphermax user list\`.`);
  });
}

/** Follows the file, so that a change holds from the next request on. While it cannot be read, this throws. */
export class UserDirectory {
  private stamp = '';
  private users = new Map<string, User>();

  constructor(private readonly path: string) {
    this.current();
  }

  withToken(token: string): User | undefined {
    return this.current().get(hashOf(token));
  }

  /** The same user as the file has them now, unless their token has been revoked. */
  refreshed({ tokenSha256, id }: User): User | undefined {
    const user = this.current().get(tokenSha256);
    return user?.id === id ? user : undefined;
  }

  private current(): Map<string, User> {
    const stats = statSync(this.path, { bigint: true, throwIfNoEntry: false });
    const stamp = [stats?.ino, stats?.size, stats?.ctimeNs].join();
    if (stamp !== this.stamp) {
      this.users = new Map(readUsers(this.path).map((user) => [user.tokenSha256, user]));
      this.stamp = stamp;
    }
    return this.users;
  }
}
