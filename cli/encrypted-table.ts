// The files of `encrypt`, `eval` and `decrypt`: one container that describes the table, then a job or a result for each
// part. Its payload is the length of each row as a u32, if the rows are ragged. Part i has the tag "ID/i".
import { z } from 'zod';
import { MAX_DIM } from '../attention/softmax/plan.js';
import { CiphermaxError } from '../support/errors.js';
import type { Target } from '../he/evaluator.js';
import { damaged, declaredLength, PREFIX_BYTES, seal, splitPayload, unseal } from '../he/formats/container.js';
import type { Format } from '../he/formats/container.js';
import { ownerFields, ownerHeader, readOwner, type Owner } from '../he/formats/owner.js';
import { openInput } from '../support/input-file.js';
import { LIMITS, type TableShape } from './scores/table.js';

export type TableKind = 'encrypted scores' | 'encrypted probabilities';

export interface TableHead extends TableShape {
  readonly owner: Owner;
  readonly id: string;
  readonly parts: number;
  /** The accuracy that was asked for, and where the parts' circuits end. A file need not have either. */
  readonly bits?: number;
  readonly targets?: Target[];
}

const count = z.int().min(1).max(LIMITS.rows);
const header = z
  .object({
    ...ownerFields,
    id: z.uuid(),
    rows: count,
    dim: z.int().min(1).max(MAX_DIM),
    parts: count,
    ragged: z.boolean(),
    bits: z.number().min(1).max(52).optional(),
    targets: z
      .array(z.object({ level: z.int().min(0), scale: z.number().positive() }))
      .min(1)
      .max(1024)
      .optional(),
  })
  .refine(({ rows, dim }) => rows * dim <= LIMITS.values, { path: ['rows'] });

const formatOf = (kind: TableKind): Format<z.infer<typeof header>> => ({ kind, version: 1, header });

export const tagOf = ({ id }: TableHead, part: number): string => `${id}/${part}`;

export function saveHead(kind: TableKind, head: TableHead): Uint8Array {
  const { owner, id, rows, dim, parts, lengths, bits, targets } = head;
  const fields = { ...ownerHeader(owner), id, rows, dim, parts, ragged: lengths !== undefined, bits, targets };
  return seal(formatOf(kind), fields, lengths ? [new Uint8Array(Uint32Array.from(lengths).buffer)] : []);
}

function loadHead(kind: TableKind, bytes: Uint8Array): TableHead {
  const { header, payload } = unseal(formatOf(kind), bytes);
  const { id, rows, dim, parts, ragged, bits, targets } = header;
  const [stored] = splitPayload('file', payload, [ragged ? 4 * rows : 0]);
  const lengths = ragged ? new Uint32Array(new Uint8Array(stored).buffer) : undefined;
  if (lengths?.some((length) => length > dim)) throw damaged('file', 'a row is longer than the table');
  return { owner: readOwner('file', header), id, rows, dim, parts, lengths, bits, targets };
}

/** Memory follows the bytes that arrive, and never a length that the file declares. */
async function* splitContainers(chunks: AsyncIterable<Buffer>): AsyncGenerator<Uint8Array> {
  let held: Buffer[] = [];
  let size = 0;
  const wanted = (): number =>
    size < PREFIX_BYTES ? Infinity : declaredLength('file', Buffer.concat(held, PREFIX_BYTES));
  let length = Infinity;
  for await (const chunk of chunks) {
    held.push(chunk);
    size += chunk.length;
    if (length === Infinity) length = wanted();
    while (size >= length) {
      const container = Buffer.concat(held, length);
      size -= length;
      held = [chunk.subarray(chunk.length - size)];
      yield container;
      length = wanted();
    }
  }
  if (size === 0) return;
  const declared = declaredLength('file', Buffer.concat(held, Math.min(size, PREFIX_BYTES)));
  throw damaged('file', `it is cut short, with ${size} bytes for ${declared}`);
}

export interface EncryptedTable {
  readonly head: TableHead;
  /** Each part as `load` reads it, checked to be the next one of this table. */
  parts<T extends { tag: string }>(load: (bytes: Uint8Array) => T): AsyncGenerator<[part: T, bytes: Uint8Array]>;
}

/** Errors about the file start with its name. */
export async function readTable<R>(
  path: string,
  kind: TableKind,
  signal: AbortSignal,
  use: (table: EncryptedTable) => Promise<R>,
): Promise<R> {
  const input = openInput(path, Number.MAX_SAFE_INTEGER, signal);
  const containers = splitContainers(input.chunks);
  const named = async <T>(read: () => Promise<T>): Promise<T> =>
    read().catch((error) => {
      const ours = error instanceof CiphermaxError && !error.message.includes(input.name);
      throw ours ? new CiphermaxError(error.code, `${input.name}: ${error.message}`) : error;
    });
  const next = async (what: string): Promise<Uint8Array> => {
    const { done, value } = await containers.next();
    if (done) throw damaged('file', `it ends before ${what}`);
    return value;
  };
  try {
    const head = await named(async () => loadHead(kind, await next('its header')));
    return await use({
      head,
      async *parts(load) {
        for (let index = 0; index < head.parts; index++) {
          yield named(async () => {
            const bytes = await next(`part ${index + 1} of ${head.parts}`);
            const part = load(bytes);
            if (part.tag !== tagOf(head, index)) throw damaged('file', `part ${index + 1} belongs elsewhere`);
            const goesOn = index === head.parts - 1 && !(await containers.next().catch(() => ({ done: false }))).done;
            if (goesOn) throw damaged('file', 'it goes on after its last part');
            return [part, bytes] as [typeof part, Uint8Array];
          });
        }
      },
    });
  } finally {
    await containers.return(undefined);
  }
}
