import { CiphermaxError } from '../../support/errors.js';
import { type Input, peekBytes } from '../../support/input-file.js';
import { checkScores, rowsAndDim } from './array.js';
import { elementType, type ElementType } from './npy-types.js';
import type { ScoreTable } from './table.js';
import { quote } from './value.js';

export const NPY_MAGIC = Buffer.from('\x93NUMPY', 'latin1');
const MAX_HEADER_BYTES = 2 ** 16;
const MAX_AXES = 64;

interface Header {
  readonly descr: string;
  readonly type: ElementType;
  readonly shape: readonly number[];
  readonly fortranOrder: boolean;
  readonly dataStart: number;
}

const damaged = (name: string, cause: string): CiphermaxError =>
  new CiphermaxError('BAD_FILE', `${name} ${cause}. Save one array again with numpy.save.`);

/** Reads a NumPy array. The last axis runs along a row, and the others count the rows, the first axis slowest. */
export async function readNpy(source: Input, warn: (message: string) => void): Promise<ScoreTable> {
  const [head, input] = await peekBytes(source, MAX_HEADER_BYTES);
  const { descr, type, shape, fortranOrder, dataStart } = parseHeader(head, input.name);
  const [rows, dim] = rowsAndDim(input.name, shape);
  const rowAxes = shape.slice(0, -1);
  if (descr.endsWith('V2')) warn(`${input.name}: its values of two raw bytes are taken as bfloat16.`);

  const element = type.reader((await readExactly(input, dataStart + rows * dim * type.bytes)).subarray(dataStart));
  const scores = new Float64Array(rows * dim);
  const step = fortranOrder ? rows : 1;
  for (let row = 0; row < rows; row++) {
    const first = fortranOrder ? fortranIndex(row, rowAxes) : row * dim;
    for (let column = 0; column < dim; column++) scores[row * dim + column] = element(first + column * step);
  }
  return checkScores(input.name, { scores, rows, dim });
}

function parseHeader(head: Buffer, name: string): Header {
  if (head.length < 12) throw damaged(name, 'is cut short');
  if (!head.subarray(0, NPY_MAGIC.length).equals(NPY_MAGIC)) throw damaged(name, 'has a damaged header');
  const version = head[6];
  if (version < 1 || version > 3) {
    const message = `${name} is in version ${version} of the .npy format. Save it in version 1, 2 or 3.`;
    throw new CiphermaxError('UNKNOWN_VERSION', message);
  }
  const textStart = version === 1 ? 10 : 12;
  const dataStart = textStart + (version === 1 ? head.readUInt16LE(8) : head.readUInt32LE(8));
  if (dataStart > head.length) throw damaged(name, 'is cut short or has a damaged header');

  // The header is a Python dictionary. Python 2 wrote an L after long integers.
  const text = head.toString('latin1', textStart, dataStart).replace(/\s/g, '').replaceAll('"', "'");
  const descr = /'descr':(?:'([^']*)'|\[)/.exec(text);
  const order = /'fortran_order':(True|False)/.exec(text);
  const axes = /'shape':\(((?:\d+L?,)*(?:\d+L?)?)\)/.exec(text);
  const shape = (axes?.[1].match(/\d+/g) ?? []).map(Number);
  if (!descr || !order || !axes || shape.length > MAX_AXES) throw damaged(name, 'has a damaged header');
  const type = elementType(descr[1] ?? '');
  if (!type) {
    const kind = descr[1] === undefined ? 'records' : `values of type ${quote(descr[1])}`;
    throw new CiphermaxError('BAD_FILE', `${name} holds ${kind}. Save real numbers, as with array.astype('float32').`);
  }
  return { descr: descr[1], type, shape, fortranOrder: order[1] === 'True', dataStart };
}

/** Memory is taken only as bytes arrive, whatever the header claims. */
async function readExactly({ name, chunks }: Input, length: number): Promise<Buffer> {
  const parts: Buffer[] = [];
  let received = 0;
  for await (const chunk of chunks) {
    received += chunk.length;
    if (received > length) throw damaged(name, `goes on past the ${length} bytes of its array`);
    parts.push(chunk);
  }
  if (received < length) throw damaged(name, `is cut short: it has ${received} of ${length} bytes`);
  return Buffer.concat(parts);
}

/** Where a row starts when the first axis runs fastest. */
function fortranIndex(row: number, axes: readonly number[]): number {
  let index = 0;
  for (let axis = axes.length - 1, rest = row; axis >= 0; rest = Math.floor(rest / axes[axis--])) {
    index = index * axes[axis] + (rest % axes[axis]);
  }
  return index;
}
