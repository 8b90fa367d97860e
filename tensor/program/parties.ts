// What a client and an evaluator do with a program.
import { noteOf, unwrapAll, wrap, type Ciphertext } from '../../client/ciphertext.js';
import type { ClientAccess } from '../../client/client.js';
import type { EvaluatorAccess } from '../../client/evaluator.js';
import type { Target } from '../../he/evaluator.js';
import type { Note, PackedCiphertext } from '../../he/formats/ciphertexts.js';
import type { Owner } from '../../he/formats/owner.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import { detached } from '../../jobs/submit.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { version1Alarms } from '../../support/migrations/program-output.js';
import { ciphertextsOf, logSlotsOf } from '../packing/layout.js';
import { decodeOutputs } from './decode.js';
import { JOB_FIELDS } from './job.js';
import { checkInputs, encodeInputs, presentOutputs } from './ports.js';
import { contentOf, type Program, type ProgramContent } from './program.js';

export type AnyProgram = Program<never, unknown> | Program<object, unknown>;

export interface ProgramClient {
  /** An input outside its range is refused. Where each row is computed by itself, there may be fewer than in the samples. */
  encryptInputs<Inputs>(program: Program<Inputs, unknown>, inputs: NoInfer<Inputs>): Ciphertext[];
  /**
   * Throws `OUT_OF_RANGE` if a value left its range on the way. The values are rounded. Even so, never hand them, or
   * that error, to a party that saw the ciphertexts.
   */
  decryptOutput<Inputs, Result>(program: Program<Inputs, Result>, output: readonly Ciphertext[]): Result;
}

export interface ProgramEvaluator {
  /** Takes what `encryptInputs` gave, and gives what `decryptOutput` takes. */
  run(program: AnyProgram, inputs: readonly Ciphertext[]): Promise<Ciphertext[]>;
}

type Side = 'input' | 'output';

const SOURCES: Record<Side, string> = { input: 'encryptInputs', output: 'run' };

/** Another program's ciphertexts, or these in another order, could have the same levels and give wrong numbers. */
const noteFor = ({ digest }: ProgramContent, side: Side, index: number, rows?: number): Note => ({
  program: `${digest.slice(0, 16)} ${side} ${index}`,
  rows,
});

function unwrapSide(
  owner: Owner,
  content: ProgramContent,
  side: Side,
  list: readonly Ciphertext[],
): PackedCiphertext[] {
  const packed = unwrapAll(owner, list);
  // SEAL's bytes carry no note.
  const foreign = list.some((c, i) => ![undefined, noteFor(content, side, i).program].includes(noteOf(c).program));
  if (foreign) {
    const remedy = `Pass what ${SOURCES[side]} gave for the same program, in its order.`;
    throw new CiphermaxError('BAD_ARGUMENT', `These ciphertexts are not this program's ${side}. ${remedy}`);
  }
  return packed;
}

function checkLength({ targets }: ProgramContent, side: Side, { length }: readonly PackedCiphertext[]): void {
  if (length === targets[side].length) return;
  throw badArgument(`the ${side}`, `the ${targets[side].length} ciphertexts from ${SOURCES[side]}`, length);
}

const meetAll = (ciphertexts: readonly Target[], targets: readonly Target[]): boolean =>
  ciphertexts.length === targets.length &&
  ciphertexts.every(({ level, scale }, i) => level === targets[i].level && scale === targets[i].scale);

/** Checks the levels and scales of a result. If its alarms are those of version 1, it gives their labels. */
function checkResults(content: ProgramContent, results: readonly PackedCiphertext[]): string[] | undefined {
  const { params, circuit, targets } = content;
  if (meetAll(results, targets.output)) return undefined;
  const steps = circuit.steps.map((step) => ({
    ...step,
    ciphertexts: ciphertextsOf(logSlotsOf(params), step.layout).length,
  }));
  const outputs = circuit.outputs.reduce((count, { step }) => count + steps[step].ciphertexts, 0);
  const labels = results.length >= outputs ? version1Alarms(steps, results.slice(outputs)) : undefined;
  if (!labels) checkLength(content, 'output', results);
  const checked = labels ? results.slice(0, outputs) : results;
  checked.forEach((result, i) => checkTargets([result], [targets.output[i]]));
  return labels;
}

export async function makeProgramKeys({ owner, addKeys }: ClientAccess, program: AnyProgram): Promise<void> {
  await addKeys(contentOf(program, owner.params).keys);
}

export function programClient({ owner, keyring }: ClientAccess): ProgramClient {
  const { params } = owner;
  return {
    encryptInputs(program, inputs) {
      const [content, { encryptor }] = [contentOf(program, params), keyring()];
      const { values, rows } = checkInputs(content, inputs);
      const packed = encodeInputs(content, values, (slots, target) => encryptor.encrypt(slots, target));
      return packed.map((c, i) => wrap(owner, c, noteFor(content, 'input', i, rows)));
    },
    decryptOutput<Inputs, Result>(program: Program<Inputs, Result>, output: readonly Ciphertext[]) {
      const [content, { decryptor }] = [contentOf(program, params), keyring()];
      const results = unwrapSide(owner, content, 'output', output);
      const labels = checkResults(content, results);
      const sealed = results.map((c) => ({ level: c.level, scale: c.scale, slots: () => decryptor.decrypt(c) }));
      return presentOutputs(content, decodeOutputs(content, sealed, labels), noteOf(output[0]).rows) as Result;
    },
  };
}

export function programEvaluator({ owner, submit }: EvaluatorAccess): ProgramEvaluator {
  return {
    async run(program, inputs) {
      const content = contentOf(program, owner.params);
      const { targets, stored, constants, keys } = content;
      const ciphertexts = unwrapSide(owner, content, 'input', inputs);
      checkLength(content, 'input', ciphertexts);
      if (!meetAll(ciphertexts, targets.input)) {
        throw badArgument('the input', 'at the levels and scales that encryptInputs gives', 'others');
      }
      const job = { owner, program: { ...JOB_FIELDS, ...stored }, attachment: constants, ciphertexts };
      const result = await submit({ job, keys, expected: targets.output }, 'program');
      const { rows } = noteOf(inputs[0]);
      // Copies, since the result's bytes also repeat the constants.
      return result.ciphertexts.map((c, i) => wrap(owner, detached(c), noteFor(content, 'output', i, rows)));
    },
  };
}
