import type { Command } from 'commander';
import { DEFAULT_LIMITS } from '../../gateway/limits.js';
import type { Limits } from '../../models/remote/protocol.js';
import { formatTable } from '../../support/table-text.js';
import { addCommand } from '../command.js';
import { integerParser } from '../options.js';

interface Flags {
  readonly users: string;
  readonly data?: string;
  readonly json?: boolean;
}

interface AddFlags extends Flags, Partial<Omit<Limits, 'keyBytes'>> {
  readonly keyMb?: number;
}

export const USERS_FLAG = ['--users <file>', "the file of the gateway's users"] as const;
export const DATA_FLAG = [
  '--data <dir>',
  'the folder for keys, conversations and usage (default: users.data for users.json)',
] as const;

const LIMIT_FLAGS = [
  ['--key-mb', 'megabytes of evaluation keys', DEFAULT_LIMITS.keyBytes / 1e6],
  ['--conversations', 'conversations kept', DEFAULT_LIMITS.conversations],
  ['--jobs', 'jobs in flight', DEFAULT_LIMITS.jobs],
  ['--prefix-tokens', 'tokens of a public prefix', DEFAULT_LIMITS.prefixTokens],
  ['--worker-seconds', 'worker seconds a day', DEFAULT_LIMITS.workerSeconds],
] as const;

export function registerUser(program: Command): void {
  const user = addCommand(program, 'user', "add, list or remove a gateway's users", [
    'user add clinic --users users.json',
    'user list --users users.json',
    'user remove clinic --users users.json',
  ]);
  const subcommand = (usage: string, description: string): Command =>
    user
      .command(usage)
      .description(description)
      .requiredOption(...USERS_FLAG);

  const add = subcommand('add <name>', 'add a user, and print their token, which is stored nowhere').action(addUser);
  for (const [flag, what, usual] of LIMIT_FLAGS) {
    add.option(`${flag} <n>`, `the limit on ${what} (default: ${usual})`, integerParser(flag, 0, 2 ** 32));
  }
  subcommand('list', 'list the users, with their limits and their usage')
    .option(...DATA_FLAG)
    .option('--json', 'print JSON')
    .action(listUsers);
  subcommand('remove <name>', "revoke a user's token, at once").action(async (name: string, { users }: Flags) => {
    await (await import('../../gateway/users.js')).removeUser(users, name);
  });
}

async function addUser(name: string, { users, keyMb, ...others }: AddFlags): Promise<void> {
  const limits = { ...others, keyBytes: keyMb === undefined ? undefined : keyMb * 1e6 };
  process.stdout.write(`${await (await import('../../gateway/users.js')).addUser(users, name, limits)}\n`);
}

async function listUsers({ users, data, json }: Flags): Promise<void> {
  const [{ readUsers }, { UsageBook }, { defaultDataFolder }] = await Promise.all([
    import('../../gateway/users.js'),
    import('../../gateway/usage.js'),
    import('../../gateway/data-folder.js'),
  ]);
  const book = new UsageBook(data ?? defaultDataFolder(users));
  const rows = readUsers(users).map((user) => {
    const { name, id, added, limits } = user;
    return { name, id, added, limits, today: book.today(user), total: book.total(user) };
  });
  if (json) return void process.stdout.write(`${JSON.stringify(rows, null, 2)}\n`);
  const lines = rows.map(({ name, added, limits, today, total }) => [
    ...[name, added.slice(0, 10), Math.round(today.workerSeconds), limits.workerSeconds],
    ...[Math.round(total.workerSeconds), total.calls, total.tokens],
  ]);
  process.stdout.write(
    formatTable([['user', 'added', 'seconds today', 'limit', 'seconds in all', 'calls', 'tokens'], ...lines]),
  );
}
