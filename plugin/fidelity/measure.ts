// A fidelity report, and the comparisons that both modes fill it with.
import { plainSoftmax } from '../../attention/softmax/reference.js';
import { readFloats } from '../../models/onnx/rows.js';
import type { HostTensor } from '../host.js';

export interface LayerFidelity {
  readonly label: string;
  readonly rows: number;
  readonly dim: number;
  /** The lowest and highest visible score, before the shifts. */
  readonly low: number;
  readonly high: number;
  /** The width of the public range. */
  readonly width: number;
  readonly worstBits: number;
  readonly meanBits: number;
}

export interface LanguageFidelity {
  /** The part of the positions at which both models put the same token first. */
  readonly top1Agreement: number;
  readonly plainPerplexity: number;
  readonly encryptedPerplexity: number;
  /** Relative to the plain perplexity. */
  readonly perplexityChange: number;
}

/** How far one encrypted forward pass is from the stock one. It holds no text, but its figures depend on the text. */
export interface FidelityReport {
  readonly format: 'ciphermax-fidelity';
  readonly version: 1;
  readonly model: string;
  /** The CKKS parameters, real or simulated. Accuracy on a toy ring says nothing of a secure one. */
  readonly params: string;
  readonly simulated: boolean;
  readonly tokens: number;
  /** Empty for a wholly encrypted model, where nothing inside is decrypted. */
  readonly layers: readonly LayerFidelity[];
  readonly output: OutputFidelity;
  /** For a model that generates. */
  readonly language?: LanguageFidelity;
}

export interface OutputFidelity {
  readonly name: string;
  readonly maxError: number;
  /** `maxError` over the largest plain value. */
  readonly relativeError: number;
  readonly cosine: number;
  readonly errorByPosition: readonly number[];
}

export function compareOutputs(name: string, actual: HostTensor, expected: HostTensor): OutputFidelity {
  const a = readFloats(actual);
  const e = readFloats(expected);
  const width = expected.dims.at(-1)!;
  const errorByPosition = Array<number>(e.length / width).fill(0);
  let largest = 0;
  let dot = 0;
  let actualSquare = 0;
  let expectedSquare = 0;
  for (let i = 0; i < e.length; i++) {
    const position = Math.floor(i / width);
    errorByPosition[position] = Math.max(errorByPosition[position], Math.abs(a[i] - e[i]));
    largest = Math.max(largest, Math.abs(e[i]));
    dot += a[i] * e[i];
    actualSquare += a[i] * a[i];
    expectedSquare += e[i] * e[i];
  }
  const maxError = Math.max(...errorByPosition);
  const cosine = dot / Math.sqrt(actualSquare * expectedSquare);
  return { name, maxError, relativeError: maxError / largest, cosine, errorByPosition };
}

export function compareLanguage(
  actual: HostTensor,
  expected: HostTensor,
  targets: readonly number[],
): LanguageFidelity {
  const [encrypted, plain] = [actual, expected].map((logits) => predictions(logits, targets));
  const agreeing = plain.firsts.filter((token, position) => token === encrypted.firsts[position]);
  return {
    top1Agreement: agreeing.length / plain.firsts.length,
    plainPerplexity: plain.perplexity,
    encryptedPerplexity: encrypted.perplexity,
    perplexityChange: encrypted.perplexity / plain.perplexity - 1,
  };
}

function predictions(logits: HostTensor, targets: readonly number[]): { firsts: number[]; perplexity: number } {
  const values = readFloats(logits);
  const size = logits.dims.at(-1)!;
  const firsts: number[] = [];
  let loss = 0;
  for (let position = 0; position * size < values.length; position++) {
    const row = plainSoftmax(values.subarray(position * size, (position + 1) * size), size);
    firsts.push(row.reduce((best, value, i) => (value > row[best] ? i : best), 0));
    if (position < targets.length) loss -= Math.log(row[targets[position]]);
  }
  return { firsts, perplexity: Math.exp(loss / targets.length) };
}
