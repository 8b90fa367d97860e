// Writes the two halves of a compiled model.
import { createReadStream, existsSync, renameSync, statSync } from 'node:fs';
import { access, constants, mkdir, readdir } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { checkDiskRoom } from '../../support/disk-room.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';
import { writeOutput } from '../../support/output-file.js';
import { checkInPlace } from '../../support/pinned-file.js';
import { withTemporaryFolder } from '../../support/temporary.js';
import { FAMILIES } from '../families/index.js';
import type { ModelRanges } from './ranges.js';
import { embeddingFile } from './embedding.js';
import { inheritAccess, limitAccess } from './folders-access.js';
import { compileDigest, EMBEDDING_FILE, FORMAT, type Half, HALVES, hashFiles, type Hashes } from './folders.js';
import { type Manifest, MANIFEST_FILE, RANGES_FILE, readManifest } from './folders.js';
import { encoderFiles, TEXT_FILES } from './text-files.js';
import { type Checkpoint, INDEX_FILE, WEIGHTS_FILE } from './weights.js';

export interface Compilation {
  readonly checkpoint: Checkpoint;
  readonly ranges: ModelRanges;
  readonly context: number;
}

/** These only set defaults on the client, which its user may edit. So the digest leaves them out. */
const EDITABLE = TEXT_FILES.filter((name) => name !== 'tokenizer.json');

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
  const sources = Object.values(compilation.checkpoint.files.pinned);
  try {
    return await withTemporaryFolder(out, async (staging) => {
      const digest = await stageHalves(staging, compilation, signal);
      // The copies were made by path, and the ranges are those of the pinned files.
      sources.forEach(checkInPlace);
      await checkCompileOutput(out);
      for (const half of HALVES) inheritAccess(join(staging, half), join(out, half));
      limitAccess(
        join(staging, 'server'),
        sources.map(({ path }) => path),
      );
      for (const half of HALVES) {
        if (existsSync(join(out, half))) renameSync(join(out, half), join(staging, `old-${half}`));
        renameSync(join(staging, half), join(out, half));
      }
      return digest;
    });
  } catch (error) {
    throw explainPathError(error, 'write', out);
  }
}

async function stageHalves(staging: string, compilation: Compilation, signal?: AbortSignal): Promise<string> {
  const copies = HALVES.flatMap((half) => Object.values(copiedFiles(half, compilation.checkpoint)));
  const bytes = copies.reduce((total, source) => total + statSync(source).size, 0);
  checkDiskRoom(dirname(staging), 'the compiled model', bytes, 'choose another output');
  const client = await writeHalf(join(staging, 'client'), 'client', compilation, signal);
  const server = await writeHalf(join(staging, 'server'), 'server', compilation, signal);
  const contents = { context: compilation.context, files: { client, server } };
  const digest = compileDigest(contents);
  for (const half of HALVES) {
    const manifest: Manifest = { ...FORMAT, half, digest, ...contents };
    await writeOutput(join(staging, half, MANIFEST_FILE), [`${JSON.stringify(manifest, null, 2)}\n`], signal);
  }
  return digest;
}

/** The paths of the files that a half takes over as they are, by their names there. */
function copiedFiles(half: Half, { config, files: { folder, pinned } }: Checkpoint): Record<string, string> {
  const texts = TEXT_FILES.filter((name) => existsSync(join(folder, name)));
  const weights = [...Object.keys(pinned), ...(WEIGHTS_FILE in pinned ? [] : [INDEX_FILE])];
  const names = [...(half === 'client' ? ['config.json'] : weights), ...texts];
  const paths = Object.fromEntries(names.map((name) => [name, join(folder, name)]));
  return FAMILIES[config.family].causal ? paths : { ...paths, ...encoderFiles(folder) };
}

async function writeHalf(path: string, half: Half, compilation: Compilation, signal?: AbortSignal): Promise<Hashes> {
  const { checkpoint, ranges } = compilation;
  await mkdir(path);
  for (const [name, source] of Object.entries(copiedFiles(half, checkpoint)))
    await writeOutput(join(path, name), createReadStream(source), signal);
  if (half === 'client') await writeOutput(join(path, EMBEDDING_FILE), embeddingFile(checkpoint), signal);
  await writeOutput(join(path, RANGES_FILE), [`${JSON.stringify(ranges)}\n`], signal);
  const names = (await readdir(path)).filter((name) => !EDITABLE.includes(name));
  return hashFiles(path, names.sort(), signal);
}
