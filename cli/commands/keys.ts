import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { KeyFolder } from '../../he/keys/key-folder.js';
import { defaultKeyRoot, rootsSetAside } from '../../he/keys/key-places.js';
import { Keyring } from '../../he/keys/keyring.js';
import { formatBytes } from '../../support/memory.js';
import { PARAMS_NAMES, paramsNamed } from '../../he/params.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, serverOption } from '../options.js';
import { writeOutput } from '../../support/output-file.js';
import { removeAbandoned } from '../../support/temporary.js';
import { formatTable } from '../../support/table-text.js';

interface Flags {
  readonly keys?: string;
  readonly params?: string;
  readonly server?: string;
  readonly clear?: boolean;
  readonly clearSecret?: boolean;
}

export function registerKeys(program: Command, { progress, signal }: CommandContext): void {
  const command = addCommand(program, 'keys', 'list the keys, or delete them', ['keys', 'keys --clear'])
    .option('--clear', 'delete the evaluation keys, which are made again as they are needed')
    .option('--clear-secret', 'delete the secret key too; nothing encrypted under it can be read again')
    .addOption(serverOption('show your keys and usage at this gateway, or delete your keys there'));
  addSharedOptions(command, ['keys', 'params']).action(async (flags: Flags) => {
    if (flags.server !== undefined) return (await import('../gateway-keys.js')).showGatewayKeys(flags, signal);
    const folders = (flags.params ? [flags.params] : PARAMS_NAMES).map(
      (name) => new KeyFolder(paramsNamed(name), flags.keys),
    );
    if (flags.clear || flags.clearSecret) for (const folder of folders) clear(folder, flags, progress);
    await writeOutput(undefined, await list(folders, flags));
  });
}

function clear(folder: KeyFolder, { clearSecret }: Flags, progress: CommandContext['progress']): void {
  const keySet = clearSecret ? [join(folder.cachedPath, 'public.key'), folder.publicPath, folder.secretPath] : [];
  const present = [...new Set([...evaluationFiles(folder), ...keySet])].filter((file) => existsSync(file));
  if (present.length > 0) progress.print(`Deleting ${formatBytes(sizeOf(present))} of keys of ${folder.path}.`);
  for (const file of present) rmSync(file);
  // A killed process may have left a copy of the secret key.
  removeAbandoned(folder.path);
}

async function list(folders: readonly KeyFolder[], flags: Flags): Promise<string[]> {
  const filled = folders.filter(({ publicPath, secretPath }) => existsSync(publicPath) || existsSync(secretPath));
  const notes: string[] = [];
  for (const folder of filled) {
    notes.push(await describePublicKey(folder, flags));
    if (folder.cachedPath !== folder.path) notes.push(`Its evaluation keys are in ${folder.cachedPath}.\n`);
  }
  const aside = flags.keys === undefined ? rootsSetAside() : [];
  notes.push(...aside.map((root) => `Another key set is in ${root}. Name it with --keys.\n`));
  if (filled.length === 0) return [`There are no keys in ${flags.keys ?? defaultKeyRoot()}.\n`, ...notes];
  const heading = ['params', 'key set', 'secret key', 'evaluation keys', 'size', 'folder'];
  return [formatTable([heading, ...(await Promise.all(filled.map(describe)))]), '\n', ...notes];
}

const sizeOf = (files: readonly string[]): number => files.reduce((bytes, file) => bytes + statSync(file).size, 0);

/** Only names that we write, so that a mistaken --keys deletes nothing else. */
function evaluationFiles(folder: KeyFolder): string[] {
  const root = join(folder.cachedPath, 'evaluation');
  const names = existsSync(root) ? readdirSync(root, { recursive: true, encoding: 'utf8' }) : [];
  return names.filter((name) => /^[0-9a-f]{16}[/\\][\w.-]+\.(key|tmp)$/.test(name)).map((name) => join(root, name));
}

/** Beside a secret key, the digest is given only for a public key that belongs to it. */
async function describePublicKey(folder: KeyFolder, { keys }: Flags): Promise<string> {
  if (existsSync(folder.secretPath)) (await Keyring.open({ keys, params: folder.params.name }, 'encrypt')).close();
  return `The SHA-256 of ${folder.publicPath} is ${await folder.publicDigest()}.\n`;
}

async function describe(folder: KeyFolder): Promise<(string | number)[]> {
  const { keyFingerprint } = await folder.owner();
  const files = evaluationFiles(folder);
  const secret = existsSync(folder.secretPath) ? 'yes' : 'no';
  return [folder.params.name, keyFingerprint, secret, files.length, formatBytes(sizeOf(files)), folder.path];
}
