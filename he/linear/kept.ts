// Several matrices that stay encoded, times one ciphertext. Their baby steps stay modulo QP, as in product.ts, and are
// taken once for all of them, which saves most of the keys that short diagonals would read.
import type { CkksCiphertext } from '../ckks-ciphertext.js';
import type { BlockRow } from '../evaluator.js';
import type { KeySwitcher } from '../key-switcher.js';
import { pendingFor } from '../operations.js';
import type { Poly } from '../ring/poly.js';
import { encodeRow, type EncodedRow, type Encoding } from './encode.js';
import type { MatrixCache } from './matrix-cache.js';
import { scheduleOf, wordsOf } from './matrix.js';
import { applyMatrix, encodingOf, sumGiantSteps } from './product.js';

/** All inner sums of matrices that share their baby steps are held at once. */
const MOST_INNER_SUMS = 24;

/** The products before their rescaling, modulo QP. The matrices have the same baby steps. */
function applyTogether(switcher: KeySwitcher, cache: MatrixCache, input: Poly, encodings: Encoding[]): Poly[] {
  const { ring, basis } = switcher;
  const schedules = encodings.map(({ matrix }) => scheduleOf(matrix));
  const rowsOf = (encoding: Encoding, i: number): EncodedRow[] =>
    cache.get(encoding) ?? schedules[i].rows.map((_, row) => encodeRow(ring, encoding, schedules[i], row));
  const steps = schedules[0].babies.map((baby) => switcher.rotation(baby));
  const sums = ring.scope(() => ring.switchAndWeigh(input, basis, steps, encodings.flatMap(rowsOf)));
  return schedules.map(({ rows }) => {
    const own = sums.splice(0, rows.length);
    const giants = rows.map(({ giant }) => giant);
    return ring.scope(() => sumGiantSteps(switcher, giants, own.length, (pass) => pass.map((row) => own[row])), own);
  });
}

/** Each group is multiplied at the level of its first row, which costs a row of half the limbs as much as it saves. */
function groupsOf(degree: number, rows: readonly BlockRow[]): BlockRow[][] {
  const limbsOf = ({ target }: BlockRow): number => target.level + 2;
  const fit = (group: readonly BlockRow[]): boolean => {
    const matrices = group.map((row) => row.matrices[0]);
    const schedules = matrices.map(scheduleOf);
    const [{ babies }] = schedules;
    return (
      2 * limbsOf(group.at(-1)!) >= limbsOf(group[0]) &&
      matrices.every((matrix) => wordsOf(degree, matrix) < degree) &&
      babies.length > 1 &&
      schedules.every((other) => other.babies.join() === babies.join()) &&
      schedules.flatMap((other) => other.rows).length <= MOST_INNER_SUMS
    );
  };
  const groups: BlockRow[][] = [];
  for (const row of rows.toSorted((a, b) => limbsOf(b) - limbsOf(a))) {
    const joined = groups.find((group) => fit([...group, row]));
    if (joined) joined.push(row);
    else groups.push([row]);
  }
  return groups;
}

/** Each row has one matrix. `switcherAt` gives the key switches of a level. */
export function applyKept(
  switcherAt: (level: number) => KeySwitcher,
  cache: MatrixCache,
  rows: readonly BlockRow[],
  input: CkksCiphertext,
): Poly[] {
  const { ring } = switcherAt(input.level);
  const resultsOf = (group: readonly BlockRow[]): Poly[] => {
    const switcher = switcherAt(group[0].target.level + 1);
    const encodings = group.map(({ matrices, target }) =>
      encodingOf(switcher, matrices[0], pendingFor(ring.params, target).scale / input.scale),
    );
    const products =
      group.length > 1
        ? applyTogether(switcher, cache, input.poly, encodings)
        : [applyMatrix(switcher, cache, input.poly, encodings[0])];
    return group.map(({ target, stages = [] }, i) =>
      ring.divide(switcher.sumRotations(products[i], stages), target.level + 2, target.level + 1),
    );
  };
  const results = new Map<BlockRow, Poly>();
  for (const group of groupsOf(ring.params.degree, rows)) {
    ring.scope(() => resultsOf(group)).forEach((poly, i) => results.set(group[i], poly));
  }
  return rows.map((row) => results.get(row)!);
}
