import { paramsNamed } from '../../he/params.js';
import { CiphermaxError } from '../../support/errors.js';
import { compareLanguage, compareOutputs, type FidelityReport } from '../fidelity/measure.js';
import type { HostTensor } from '../host.js';
import type { ModelEncryption } from './lazy-engine.js';
import type { OpenedModel } from './open.js';
import {
  encryptedSequences,
  type OpenDecoder,
  plainSequences,
  type Sequences,
  type SequenceStep,
} from './sequences.js';

/**
 * Compares the logits at every private position. A step gives those of its last token only, so the text goes in one
 * token at a time.
 */
export async function measureModelFidelity(
  opened: OpenedModel,
  ids: readonly number[],
  openDecoder: OpenDecoder,
): Promise<FidelityReport> {
  const plain = plainSequences(opened, 'fidelity');
  plain.check(ids.length);
  const first = firstPrivate(plain, ids);
  if (ids.length - first < 2)
    throw new CiphermaxError('BAD_FILE', 'The text has under two tokens after its public prefix. Give a longer one.');
  const encrypted = await encryptedSequences(opened, openDecoder);
  try {
    encrypted.check(ids.length);
    const actual = await logitsFrom(encrypted, ids, first);
    const expected = await logitsFrom(plain, ids, first);
    return {
      ...reportHead(opened, encrypted.encryption),
      tokens: ids.length - first,
      output: compareOutputs('logits', actual, expected),
      language: compareLanguage(actual, expected, ids.slice(first + 1)),
    };
  } finally {
    await Promise.all([encrypted.close(), plain.close()]);
  }
}

/** Nothing inside a whole model is ever decrypted, so its report has no layers. */
export function reportHead(
  { name, options }: OpenedModel,
  { simulated }: ModelEncryption,
): Omit<FidelityReport, 'tokens' | 'output'> {
  const params = paramsNamed(options.params).name;
  return { format: 'ciphermax-fidelity', version: 1, model: name, params, simulated, layers: [] };
}

/** The last token of the shortest start of the text that has the same public prefix as the whole. */
function firstPrivate(sequences: Sequences, ids: readonly number[]): number {
  const { length } = sequences.prefixOf(ids);
  let first = length;
  while (sequences.prefixOf(ids.slice(0, first + 1)).length < length) first++;
  return first;
}

async function logitsFrom(sequences: Sequences, ids: readonly number[], first: number): Promise<HostTensor> {
  const { host, folder } = sequences.opened;
  const { vocabulary } = folder.config;
  const logits = new Float32Array((ids.length - first) * vocabulary);
  let step: SequenceStep | undefined;
  for (let position = first; position < ids.length; position++) {
    step = await sequences.advance(ids.slice(step ? position : 0, position + 1), step?.conversation);
    logits.set(step.logits, (position - first) * vocabulary);
  }
  return new host.Tensor('float32', logits, [1, ids.length - first, vocabulary]);
}
