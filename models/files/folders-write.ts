// Writes the two halves of a compiled model.
import { createReadStream, existsSync, rmSync, statSync } from 'node:fs';
import { access, constants, mkdir, mkdtemp, readdir, rename } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/input-file.js';
import { writeOutput } from '../../support/output-file.js';
import type { ModelRanges } from '../compile/calibration.js';
import { checkDisk, TEXT_FILES } from './download.js';
import { embeddingFile } from './embedding.js';
import { digestOf, EMBEDDING_FILE, FORMAT, type Half, HALVES, hashFiles, type Hashes } from './folders.js';
import { type Manifest, MANIFEST_FILE, RANGES_FILE, readManifest } from './folders.js';
import { INDEX_FILE, type Checkpoint, weightFiles, WEIGHTS_FILE } from './weights.js';

export interface Compilation {
  /** The folder that `checkpoint` was opened from. */
  readonly source: string;
  readonly checkpoint: Checkpoint;
  readonly ranges: ModelRanges;
  readonly context: number;
}

/** These only set defaults on the client, which its user may edit. So the digest leaves them out. */
const EDITABLE = ['tokenizer_config.json', 'generation_config.json', 'chat_template.jinja'];

/** Fails now, rather than after calibration, if the halves cannot be written or would replace a user's own files. */
export async function checkCompileOutput(out: string): Promise<void> {
  if (out === '' || out === '-') throw badArgument('the output', 'the name of a folder', out);
  try {
    let existing = resolve(out);
    while (!existsSync(existing)) existing = dirname(existing);
    await access(`${existing}/`, constants.W_OK);
    for (const path of HALVES.map((half) => join(out, half)).filter(existsSync)) {
      const own = ownFiles(path);
      const other = (await readdir(path)).find((name) => !own.includes(name));
      if (other === undefined) continue;
      const cause = `${path} holds ${other}, which is no part of an earlier compile`;
      throw new CiphermaxError('BAD_FILE', `${cause}. Move it away, or choose another output.`);
    }
  } catch (error) {
    throw explainPathError(error, 'write', out);
  }
}

function ownFiles(path: string): string[] {
  if (!existsSync(join(path, MANIFEST_FILE))) return [];
  const { files, half } = readManifest(path);
  return [MANIFEST_FILE, ...EDITABLE, ...Object.keys(files[half])];
}

/** Each half appears whole or not at all, in the place of an earlier one. Returns the digest. */
export async function writeHalves(out: string, compilation: Compilation, signal?: AbortSignal): Promise<string> {
  await checkCompileOutput(out);
  await mkdir(out, { recursive: true });
  const staging = await mkdtemp(join(out, '.ciphermax-'));
  const remove = (): void => rmSync(staging, { recursive: true, force: true });
  process.once('exit', remove);
  try {
    const client = await writeHalf(join(staging, 'client'), 'client', compilation, signal);
    const server = await writeHalf(join(staging, 'server'), 'server', compilation, signal);
    const contents = { context: compilation.context, files: { client, server } };
    const digest = digestOf(contents);
    for (const half of HALVES) {
      const manifest: Manifest = { ...FORMAT, half, digest, ...contents };
      await writeOutput(join(staging, half, MANIFEST_FILE), [`${JSON.stringify(manifest, null, 2)}\n`], signal);
    }
    await checkCompileOutput(out);
    for (const half of HALVES) {
      if (existsSync(join(out, half))) await rename(join(out, half), join(staging, `old-${half}`));
      await rename(join(staging, half), join(out, half));
    }
    return digest;
  } finally {
    remove();
    process.off('exit', remove);
  }
}

async function writeHalf(path: string, half: Half, compilation: Compilation, signal?: AbortSignal): Promise<Hashes> {
  const { source, checkpoint, ranges } = compilation;
  const shards = weightFiles(source);
  const weights = half === 'client' ? [] : shards[0] === WEIGHTS_FILE ? shards : [INDEX_FILE, ...shards];
  await mkdir(path);
  for (const name of ['config.json', ...TEXT_FILES, ...weights].filter((name) => existsSync(join(source, name)))) {
    await checkDisk(join(path, name), statSync(join(source, name)).size);
    await writeOutput(join(path, name), createReadStream(join(source, name)), signal);
  }
  if (half === 'client') await writeOutput(join(path, EMBEDDING_FILE), embeddingFile(checkpoint), signal);
  await writeOutput(join(path, RANGES_FILE), [`${JSON.stringify(ranges)}\n`], signal);
  const names = (await readdir(path)).filter((name) => !EDITABLE.includes(name));
  return hashFiles(path, names.sort(), signal);
}
