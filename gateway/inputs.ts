// A call's input is fresh embeddings, in just the form that its plan gives.
import { loadCiphertexts, MAX_CIPHERTEXTS, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import { checkOwner, type Owner } from '../he/formats/owner.js';
import type { Params } from '../he/params.js';
import { packedSize } from '../he/ring/limbs.js';
import type { RemotePort } from '../models/remote/protocol.js';
import { badArgument, CiphermaxError } from '../support/errors.js';
import { ciphertextsOf, logSlotsOf } from '../tensor/packing/layout.js';
import type { PreparedCall } from './engine.js';

/** An input is in memory while its call runs. */
const MAX_INPUT_BYTES = 2 ** 30;
/** Above the header of any list of ciphertexts. */
const FRAME_BYTES = 2 ** 17;

const countOf = (params: Params, port?: RemotePort): number =>
  port ? ciphertextsOf(logSlotsOf(params), port.layout).length : 0;

/** With both polynomials written out. One from the secret key has half that. */
export function maxInputBytes(params: Params, { steps }: PreparedCall): number {
  const sizeOf = (port: RemotePort): number =>
    2 * countOf(params, port) * packedSize(params, { limbs: port.level + 1, special: 0 });
  return steps.reduce((total, { input }) => total + sizeOf(input), FRAME_BYTES);
}

export function checkCallSize(params: Params, call: PreparedCall): void {
  const totalOf = (side: 'input' | 'output'): number =>
    call.steps.reduce((total, step) => total + countOf(params, step[side]), 0);
  const ciphertexts = Math.max(totalOf('input'), totalOf('output') + 1);
  if (ciphertexts <= MAX_CIPHERTEXTS && maxInputBytes(params, call) <= MAX_INPUT_BYTES) return;
  const remedy = 'Shorten the text, or send fewer texts together.';
  throw new CiphermaxError('TOO_LARGE', `The ${call.tokens} tokens of this call are too many for one. ${remedy}`);
}

/** Each step's ciphertexts. */
export function readInputs(owner: Owner, { steps }: PreparedCall, bytes: Uint8Array): PackedCiphertext[][] {
  const { ciphertexts, ...found } = loadCiphertexts(bytes);
  checkOwner('input', found, owner);
  const counts = steps.map(({ input }) => countOf(owner.params, input));
  const total = counts.reduce((a, b) => a + b);
  if (ciphertexts.length !== total)
    throw badArgument("the input's number of ciphertexts", `${total}`, ciphertexts.length);
  return steps.map(({ input }, step) => {
    const own = ciphertexts.splice(0, counts[step]);
    const odd = own.find(({ level, scale }) => level !== input.level || scale !== input.scale);
    if (!odd) return own;
    const due = `at level ${input.level} and scale ${input.scale}`;
    throw badArgument(`the input of step ${step + 1}`, due, `level ${odd.level} and scale ${odd.scale}`);
  });
}
