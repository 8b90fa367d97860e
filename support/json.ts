import { readFileSync, statSync } from 'node:fs';
import { CiphermaxError } from './errors.js';
import { explainPathError } from './file-errors.js';
import { formatBytes } from './memory.js';
import { encodingOf } from './text-file.js';

/** Undefined for text that is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

interface JsonFile {
  readonly maxBytes: number;
  /** A sentence that tells how to come by a sound file. */
  readonly remedy: string;
  /** What messages call it, if not by its path. */
  readonly name?: string;
}

/** The value in a JSON file, which may start with a byte-order mark. */
export function readJsonFile(path: string, { maxBytes, remedy, name = path }: JsonFile): unknown {
  const refusal = (cause: string): CiphermaxError => new CiphermaxError('BAD_FILE', `${name} ${cause}. ${remedy}`);
  let bytes: Buffer;
  try {
    const stats = statSync(path);
    if (!stats.isFile() || stats.size > maxBytes) throw refusal(`is not a file of at most ${formatBytes(maxBytes)}`);
    bytes = readFileSync(path);
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (!text.trim()) throw refusal('is empty');
  try {
    return JSON.parse(text);
  } catch (error) {
    // The parser's message quotes the file, which may be a prompt given here by mistake, so only its place is kept.
    const position = /at position (\d+)/.exec(String(error))?.[1];
    const place = position ? ` at line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw refusal(`is not valid JSON${place}`);
  }
}
