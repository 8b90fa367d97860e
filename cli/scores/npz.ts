// An .npz file is a zip archive with one .npy file for each array.
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import yauzl, { type Entry, type Options, type ZipFile } from 'yauzl';
import { CiphermaxError } from '../../support/errors.js';
import { chooseArray } from './array.js';
import { readNpy } from './npy.js';
import type { ScoreTable } from './table.js';

export const ZIP_MAGIC = 'PK\x03\x04';
/** The most that a zip archive lists without its 64-bit extension. */
const MAX_ENTRIES = 65_535;

const openZip = promisify<Buffer, Options, ZipFile>(yauzl.fromBuffer);

/** The array is inflated piece by piece, and no further than its header says, which is checked against the limits. */
export async function readNpz(
  bytes: Buffer,
  name: string,
  wanted: string | undefined,
  warn: (message: string) => void,
): Promise<ScoreTable> {
  const refuse = (cause: unknown): never => {
    const message = `${name} is a zip archive that cannot be read: ${(cause as Error).message}.`;
    throw new CiphermaxError('BAD_FILE', `${message} Save it again with numpy.savez.`, { cause });
  };
  const zip = await openZip(bytes, { lazyEntries: true }).catch(refuse);
  const arrays = await listArrays(zip).catch(refuse);
  if (arrays.size === 0) {
    const remedy = 'Save a tensor as .safetensors or .npy, or one sheet as CSV.';
    throw new CiphermaxError('BAD_FILE', `${name} is a zip archive without arrays, such as .xlsx or .pt. ${remedy}`);
  }
  const entry = chooseArray(arrays, name, wanted);

  async function* inflate(): AsyncGenerator<Buffer> {
    try {
      let checksum = 0;
      for await (const chunk of await zip.openReadStreamPromise(entry)) {
        checksum = crc32(chunk, checksum);
        yield chunk;
      }
      if (checksum !== entry.crc32) throw new Error('its checksum is wrong');
    } catch (error) {
      refuse(error);
    }
  }
  const chunks = inflate();
  return readNpy({ name, chunks }, warn).finally(() => chunks.return(undefined));
}

async function listArrays(zip: ZipFile): Promise<Map<string, Entry>> {
  if (zip.entryCount > MAX_ENTRIES) throw new Error(`it lists over ${MAX_ENTRIES} files`);
  const arrays = new Map<string, Entry>();
  for await (const entry of zip.eachEntry()) {
    if (entry.fileName.endsWith('.npy')) arrays.set(entry.fileName.slice(0, -'.npy'.length), entry);
  }
  return arrays;
}
