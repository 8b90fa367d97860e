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

const countOf = (params: Params, ...ports: readonly RemotePort[]): number =>
  ports.flatMap(({ layout }) => ciphertextsOf(logSlotsOf(params), layout)).length;

/** With both polynomials written out. One from the secret key has half that. */
export function maxInputBytes(params: Params, { steps }: PreparedCall): number {
  const sizeOf = (port: RemotePort): number =>
    2 * countOf(params, port) * packedSize(params, { limbs: port.level + 1, special: 0 });
  return steps.flatMap(({ inputs }) => inputs).reduce((total, port) => total + sizeOf(port), FRAME_BYTES);
}

export function checkCallSize(params: Params, call: PreparedCall): void {
  const inputs = countOf(params, ...call.steps.flatMap((step) => step.inputs));
  const outputs = countOf(params, ...call.steps.flatMap((step) => step.output ?? []));
  const ciphertexts = Math.max(inputs, outputs + 1);
  if (ciphertexts <= MAX_CIPHERTEXTS && maxInputBytes(params, call) <= MAX_INPUT_BYTES) return;
  const remedy = 'Shorten the text, or send fewer texts together.';
  throw new CiphermaxError('TOO_LARGE', `The ${call.tokens} tokens of this call are too many for one. ${remedy}`);
}

/** Each step's ciphertexts. */
export function readCallInputs(owner: Owner, { steps }: PreparedCall, bytes: Uint8Array): PackedCiphertext[][] {
  const { ciphertexts, ...found } = loadCiphertexts(bytes);
  checkOwner('input', found, owner);
  const total = countOf(owner.params, ...steps.flatMap(({ inputs }) => inputs));
  if (ciphertexts.length !== total) {
    throw badArgument("the input's number of ciphertexts", `${total}`, ciphertexts.length);
  }
  const take = (port: RemotePort): PackedCiphertext[] => {
    const own = ciphertexts.splice(0, countOf(owner.params, port));
    const odd = own.find(({ level, scale }) => level !== port.level || scale !== port.scale);
    if (!odd) return own;
    const due = `at level ${port.level} and scale ${port.scale}`;
    throw badArgument('an input', due, `level ${odd.level} and scale ${odd.scale}`);
  };
  return steps.map(({ inputs }) => inputs.flatMap(take));
}
