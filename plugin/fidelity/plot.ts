/** Makes text safe inside an element or a quoted attribute. */
export const escapeHtml = (text: string): string => text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);

/** A bar between two values at one place of the horizontal axis, with a dot at `dot` if there is one. */
export interface Mark {
  readonly tick: string;
  readonly tooltip: string;
  readonly from: number;
  readonly to: number;
  readonly dot?: number;
}

const WIDTH = 760;
const HEIGHT = 230;
const MARGIN = { left: 64, right: 10, top: 12, bottom: 42 };
const MAX_TICKS = 20;

/** An inline SVG bar chart, so that the page needs no script and no network. */
export function barPlot(title: string, xName: string, marks: readonly Mark[]): string {
  const ticks = axisTicks(marks.flatMap(({ from, to, dot = to }) => [from, to, dot]));
  const low = ticks[0];
  const high = ticks.at(-1)!;
  const slot = (WIDTH - MARGIN.left - MARGIN.right) / marks.length;
  const floor = HEIGHT - MARGIN.bottom;
  const y = (value: number): number => round(floor - ((value - low) / (high - low)) * (floor - MARGIN.top));

  const grid = ticks.map(
    (tick) =>
      `<line x1="${MARGIN.left}" x2="${WIDTH - MARGIN.right}" y1="${y(tick)}" y2="${y(tick)}"/>` +
      `<text x="${MARGIN.left - 8}" y="${y(tick) + 4}" text-anchor="end">${formatTick(tick)}</text>`,
  );
  const bars = marks.map(({ tick, tooltip, from, to, dot }, i) => {
    const centre = round(MARGIN.left + (i + 0.5) * slot);
    const width = round(Math.min(0.7 * slot, 40));
    const height = round(Math.max(1, y(from) - y(to)));
    const labelled = (marks.length - 1 - i) % Math.ceil(marks.length / MAX_TICKS) === 0;
    return [
      `<g><title>${escapeHtml(tooltip)}</title>`,
      `<rect x="${round(centre - width / 2)}" y="${y(to)}" width="${width}" height="${height}"/>`,
      dot === undefined ? '' : `<circle cx="${centre}" cy="${y(dot)}" r="3.5"/>`,
      labelled ? `<text x="${centre}" y="${floor + 17}" text-anchor="middle">${escapeHtml(tick)}</text>` : '',
      '</g>',
    ].join('');
  });
  const axisName = `<text x="${WIDTH / 2}" y="${HEIGHT - 5}" text-anchor="middle">${escapeHtml(xName)}</text>`;
  const svg = `<svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${escapeHtml(title)}">`;
  return `<h2>${escapeHtml(title)}</h2>\n${svg}${[...grid, ...bars, axisName].join('\n')}</svg>`;
}

/** Round numbers that span the values and zero. */
function axisTicks(values: readonly number[]): number[] {
  const finite = values.filter(Number.isFinite);
  const low = Math.min(0, ...finite);
  const high = Math.max(0, ...finite);
  const rough = (high - low || 1) / 5;
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough)!;
  const first = Math.floor(low / step);
  return Array.from({ length: Math.max(2, Math.ceil(high / step) - first + 1) }, (_, i) => (first + i) * step);
}

const round = (value: number): number => Math.round(value * 10) / 10;

function formatTick(value: number): string {
  const tidy = Number(value.toPrecision(3));
  return tidy !== 0 && Math.abs(tidy) < 0.01 ? tidy.toExponential() : String(tidy);
}
