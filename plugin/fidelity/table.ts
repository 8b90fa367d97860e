import type { FidelityReport } from './measure.js';

export const LAYER_COLUMNS = ['softmax', 'shape', 'lowest', 'highest', 'range width', 'worst bits', 'mean bits'];

export function provenance({ simulated, params }: FidelityReport): string {
  return simulated
    ? `SIMULATED: these figures come from a float model of ${params} with injected noise. Nothing was encrypted.`
    : `Measured on real ciphertexts, with the parameters ${params}.`;
}

export function layerRows({ layers }: FidelityReport): string[][] {
  return layers.map(({ label, rows, dim, low, high, width, worstBits, meanBits }) => [
    label,
    `${rows} × ${dim}`,
    low.toFixed(1),
    high.toFixed(1),
    String(width),
    worstBits.toFixed(1),
    meanBits.toFixed(1),
  ]);
}

export function summaryRows({ output, language, layers }: FidelityReport): [name: string, value: string][] {
  const rows: [string, string][] = [
    [
      `error in ${output.name}`,
      `${output.maxError.toExponential(1)} (${output.relativeError.toExponential(1)} of the largest value)`,
    ],
    ['cosine similarity', output.cosine.toFixed(9)],
  ];
  if (layers.length > 0)
    rows.unshift(['worst softmax', `${Math.min(...layers.map(({ worstBits }) => worstBits)).toFixed(1)} bits`]);
  if (!language) return rows;
  const { top1Agreement, plainPerplexity, encryptedPerplexity, perplexityChange } = language;
  const change = `${perplexityChange < 0 ? '' : '+'}${(100 * perplexityChange).toFixed(5)}%`;
  return [
    ...rows,
    ['top-1 agreement', `${(100 * top1Agreement).toFixed(1)}%`],
    [
      'perplexity',
      `${plainPerplexity.toFixed(4)} plain, ${encryptedPerplexity.toFixed(4)} with the plugin (${change})`,
    ],
  ];
}
