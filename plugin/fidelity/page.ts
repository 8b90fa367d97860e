import { VOCABULARY_SOFTMAX } from '../vocabulary.js';
import type { FidelityReport, LayerFidelity } from './measure.js';
import { barPlot, escapeHtml } from './plot.js';
import { LAYER_COLUMNS, layerRows, provenance, summaryRows } from './table.js';

const STYLE = `
:root { color-scheme: light dark; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 780px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.05rem; margin: 2rem 0 0.5rem; }
.source { padding: 0.6rem 0.9rem; border-left: 4px solid #2e8b57; background: #2e8b5722; }
.source.simulated { border-color: #d98200; background: #d9820022; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.6rem; border-bottom: 1px solid #8884; text-align: right; }
th:first-child { text-align: left; }
tbody th { font-weight: normal; }
svg text { font-size: 12px; fill: currentColor; }
svg line { stroke: #8884; }
svg rect { fill: #4682b4; }
svg circle { fill: #d9480f; }`;

/** The report as one HTML file that loads nothing and runs nothing. */
export function formatPage(report: FidelityReport): string {
  const { model, tokens, simulated, layers, output } = report;
  const marked = (title: string): string => (simulated ? `${title} (simulated)` : title);
  const place = ({ label }: LayerFidelity, i: number): string => (label === VOCABULARY_SOFTMAX ? 'V' : String(i + 1));
  const order = `softmax, in the order run${report.language ? '; V is the vocabulary' : ''}`;
  const bits = layers.map((layer, i) => ({
    tick: place(layer, i),
    tooltip: `${layer.label}: ${layer.worstBits.toFixed(1)} worst, ${layer.meanBits.toFixed(1)} mean`,
    from: 0,
    to: layer.worstBits,
    dot: layer.meanBits,
  }));
  const scores = layers.map((layer, i) => ({
    tick: place(layer, i),
    tooltip: `${layer.label}: ${layer.low.toFixed(1)} to ${layer.high.toFixed(1)}`,
    from: layer.low,
    to: layer.high,
  }));
  const errors = output.errorByPosition.map((error, i) => ({
    tick: String(i + 1),
    tooltip: `position ${i + 1}: ${error.toExponential(1)}`,
    from: 0,
    to: error,
  }));
  const whole = layers.length === 0;
  const ifLayers = (html: () => string): string => (whole ? '' : html());
  const run = whole
    ? `The whole model on ${tokens} private tokens${report.language ? ', one at a time' : ''}, compared with the same model in floats.`
    : `One forward pass over ${tokens} tokens, compared with the stock model.`;

  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${escapeHtml(marked(`Fidelity of ${model}`))}</title>
<style>${STYLE}</style>
</head>
<body>
<h1>Fidelity of ${escapeHtml(model)}</h1>
<p class="source${simulated ? ' simulated' : ''}">${escapeHtml(provenance(report))}</p>
<p>${run}</p>
${table([], summaryRows(report))}
${ifLayers(() => barPlot(marked('Bits of accuracy: bars for the worst value, dots for the mean'), order, bits))}
${ifLayers(() => barPlot(marked('Lowest to highest score'), order, scores))}
${barPlot(marked(`Largest error in ${output.name}`), 'position in the text', errors)}
${ifLayers(() => `<h2>${marked('Each softmax')}</h2>\n${table(LAYER_COLUMNS, layerRows(report))}`)}
</body>
</html>
`;
}

function table(columns: readonly string[], rows: readonly (readonly string[])[]): string {
  const cells = (tag: string, texts: readonly string[]): string =>
    texts.map((text) => `<${tag}>${escapeHtml(text)}</${tag}>`).join('');
  const head = columns.length > 0 ? `<thead><tr>${cells('th', columns)}</tr></thead>` : '';
  const body = rows.map((row) => `<tr>${cells('th', row.slice(0, 1))}${cells('td', row.slice(1))}</tr>`).join('\n');
  return `<div class="scroll"><table>${head}<tbody>\n${body}\n</tbody></table></div>`;
}
