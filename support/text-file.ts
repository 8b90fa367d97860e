import { getBOMEncoding } from '@exodus/bytes/encoding-lite.js';
import { CiphermaxError } from './errors.js';
import { type Input, openInput, peekBytes } from './input-file.js';

export interface Line {
  readonly text: string;
  /** Counted from 1. */
  readonly number: number;
  /** True for a last line without a line end. */
  readonly unended?: boolean;
}

const MARK_BYTES = 3;
const MAX_SAMPLE_BYTES = 1 << 20;

export const encodingOf = (bytes: Uint8Array): string => getBOMEncoding(bytes) ?? 'utf-8';

/**
 * Decodes UTF-8, or what a byte-order mark names, and turns every line end into `\n`.
 * Bytes of another encoding are an error, unless `lossy` lets U+FFFD stand for them.
 */
export async function* decodeText(input: Input, { lossy = false } = {}): AsyncGenerator<string> {
  const [head, { name, chunks }] = await peekBytes(input, MARK_BYTES);
  const encoding = encodingOf(head);
  const decoder = new TextDecoder(encoding, { fatal: !lossy });
  let afterReturn = false;
  const decode = (chunk?: Buffer): string => {
    let text: string;
    try {
      text = decoder.decode(chunk, { stream: chunk !== undefined });
    } catch (cause) {
      const message = `${name} is not valid ${encoding.toUpperCase()} text. Save it as UTF-8.`;
      throw new CiphermaxError('BAD_FILE', message, { cause });
    }
    if (text.includes('\0')) {
      const cause = `${name} holds binary data, UTF-32, or UTF-16 without a byte-order mark`;
      throw new CiphermaxError('BAD_FILE', `${cause}. Save it as UTF-8 text.`);
    }
    if (text === '') return text;
    // A chunk can end between the two characters of CRLF.
    const start = afterReturn && text[0] === '\n' ? 1 : 0;
    afterReturn = text.endsWith('\r');
    return text.slice(start).replace(/\r\n?/g, '\n');
  };
  for await (const chunk of chunks) yield decode(chunk);
  yield decode();
}

/** The lines of decoded text, empty ones too. A line over `maxLength` is refused before it is all in memory. */
export async function* splitLines(texts: AsyncIterable<string>, name: string, maxLength: number): AsyncGenerator<Line> {
  let open = '';
  let number = 1;
  for await (const text of texts) {
    const pieces = text.split('\n');
    for (let i = 0; i < pieces.length; i++) {
      open += pieces[i];
      if (open.length > maxLength) {
        const message = `${name}, line ${number}: the line is over the limit of ${maxLength} characters. Split it.`;
        throw new CiphermaxError('TOO_LARGE', message);
      }
      if (i === pieces.length - 1) break;
      yield { text: open, number: number++ };
      open = '';
    }
  }
  if (open !== '') yield { text: open, number, unended: true };
}

/** The text of a user's file, or of standard input for `-`. */
export async function readSample(path: string, signal: AbortSignal): Promise<string> {
  const input = openInput(path, MAX_SAMPLE_BYTES, signal);
  let text = '';
  for await (const piece of decodeText(input)) text += piece;
  if (!text.trim()) throw new CiphermaxError('BAD_FILE', `${input.name} holds no text. Give a file with sample text.`);
  return text.trim();
}
