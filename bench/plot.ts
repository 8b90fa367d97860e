// The paper's tables as one SVG: lines over sizes that double.
import type { Figures, Method, PaperReport, TableRow } from './paper.js';

export const METHOD_NAMES: Record<Method, string> = {
  auto: 'planner',
  a: 'version A',
  b: 'version B',
  hetal: 'HETAL',
  paperA: 'paper A',
  paperB: 'paper B',
  paperHetal: 'paper HETAL',
};
const COLOURS: Record<string, string> = { auto: '#009e73', a: '#0072b2', b: '#e69f00', hetal: '#d55e00' };
const METHODS = Object.keys(METHOD_NAMES) as Method[];
const PANEL = 320;
const LEFT = 46;
const RIGHT = 304;
const TOP = 34;
const BOTTOM = 240;

/** Published figures are dashed, in the colour of the same method here. */
function stroke(method: Method): string {
  const published = method.startsWith('paper');
  return `stroke="${COLOURS[method.replace('paper', '').toLowerCase()]}" stroke-width="2"${published ? ' stroke-dasharray="5 4"' : ''}`;
}

const label = (x: number, y: number, text: string | number, anchor = 'middle'): string =>
  `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" text-anchor="${anchor}">${text}</text>`;

function panel(title: string, axis: string, rows: readonly TableRow[], field: keyof Figures): string {
  const logarithmic = field === 'seconds';
  const height = (value: number): number => (logarithmic ? Math.log10(value) : value / 5);
  const heights = rows.flatMap((row) => METHODS.flatMap((method) => row[method]?.[field] ?? [])).map(height);
  const [low, high] = [Math.floor(Math.min(...heights)), Math.floor(Math.max(...heights)) + 1];
  const y = (level: number): number => BOTTOM - ((level - low) / (high - low)) * (BOTTOM - TOP);
  const [first, last] = [rows[0].size, rows.at(-1)!.size];
  const x = (size: number): number => LEFT + (Math.log(size / first) / (Math.log(last / first) || 1)) * (RIGHT - LEFT);

  const grid = Array.from({ length: high - low + 1 }, (_, i) => low + i).map(
    (level) =>
      `<path d="M${LEFT} ${y(level).toFixed(1)}H${RIGHT}" stroke="#ddd"/>` +
      label(LEFT - 6, y(level) + 4, logarithmic ? 10 ** level : 5 * level, 'end'),
  );
  const lines = METHODS.map((method) => {
    const known = rows.filter((row) => row[method]?.[field] !== undefined);
    const points = known.map((row) => `${x(row.size).toFixed(1)},${y(height(row[method]![field]!)).toFixed(1)}`);
    return points.length > 0 ? `<polyline points="${points.join(' ')}" fill="none" ${stroke(method)}/>` : '';
  });
  const ticks = rows.map(({ size }) => label(x(size), BOTTOM + 16, size));
  const middle = (LEFT + RIGHT) / 2;
  return [label(middle, 20, title), ...grid, ...lines, ...ticks, label(middle, BOTTOM + 34, axis)].join('');
}

export function plotPaper({ dimensions, ciphertexts, complete }: PaperReport): string {
  const panels = [
    panel('Seconds for one ciphertext', 'dimension', dimensions, 'seconds'),
    panel('Bits on the worst value', 'dimension', dimensions, 'worstBits'),
    panel('Seconds in dimension 256', 'ciphertexts', ciphertexts, 'seconds'),
  ];
  const legend = METHODS.map(
    (method, i) =>
      `<path d="M${LEFT + 128 * i} 296h24" ${stroke(method)}/>${label(LEFT + 128 * i + 30, 300, METHOD_NAMES[method], 'start')}`,
  );
  const note = `Dashed lines are published figures from other hardware.${complete ? '' : ' This run was shortened, or on a toy ring.'}`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${3 * PANEL + 10} 332" font-family="sans-serif" font-size="11.5">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...panels.map((content, i) => `<g transform="translate(${i * PANEL})">${content}</g>`),
    legend.join(''),
    `${label(LEFT, 322, note, 'start')}</svg>\n`,
  ].join('\n');
}
