// Chooses how each norm scales its rows: see blocks/norms.ts.
import { contrastOf, hull, type Ranges } from '../../tensor/ranges.js';
import type { Choices, RowScaling } from '../blocks/norms.js';
import { STATE, type NormOutline, type StageOutline } from '../files/outline.js';
import type { StageRanges } from '../files/ranges.js';

/** A bootstrap errs by about 2^-19 of the largest value, so up to this contrast the smallest row keeps 12 bits. */
const MAX_CONTRAST = 100;
/** Past this ratio of mean squares, and with its margins, an exact root would need a degree above 511. */
const MAX_RATIO = 2000;
/** Scaling leaves epsilon aside, which must be this small beside every mean square. */
const NEGLIGIBLE = 2 ** -15;

/**
 * How far an earlier factor may leave the rows' mean squares apart, the largest over the smallest. With its margins the
 * exact root then has degree 31 at most. A rough root takes a bootstrap and eight levels, so it pays only beyond that.
 */
const MAX_DRIFT = 5;

/** Of the sums of squares whose exact root a norm takes. */
export const sumKey = (norm: string): string => `${norm}#sum`;

/** What a stage's first norm does, which decides what the stage needs from the one before. */
export const entryScaling = ({ norms }: StageOutline, choices: Choices): RowScaling =>
  choices[norms[0]?.name] ?? 'none';

export const scalesAtEnd = ({ norms }: StageOutline, choices: Choices): boolean =>
  norms.slice(-1).some(({ name }) => choices[name] !== 'none');

function needsScaling(
  { input, epsilon }: NormOutline,
  ranges: Ranges,
  maxContrast = MAX_CONTRAST,
  negligible = NEGLIGIBLE,
): boolean {
  const [least, most] = ranges[input][1];
  const unlike = (most / least) ** 2 > MAX_RATIO || contrastOf(ranges[input]) > maxContrast;
  return unlike && epsilon < negligible * least ** 2;
}

/** A bootstrap leaves the smallest row of such a value 9 bits. Only a few layers of a model come near it. */
export const MAX_REFRESHED_CONTRAST = 2 ** 10;

/** Leaving such an epsilon aside moves the smallest row by 2^-11 of itself. MPNet needs more than 2^-15. */
const POST_NORM_NEGLIGIBLE = 2 ** -10;

/**
 * The norms of an encoder that scale their rows. Each norm's result is the stream itself, so no factor serves twice, and
 * a bootstrap's error is not carried on beside a growing outlier.
 */
export function postNormChoices({ norms }: StageOutline, ranges: Ranges): Choices {
  const scaling = norms.filter((norm) => needsScaling(norm, ranges, MAX_REFRESHED_CONTRAST, POST_NORM_NEGLIGIBLE));
  return Object.fromEntries(scaling.map(({ name }) => [name, 'rough']));
}

/**
 * A first try for a stage: its norms scale if the last one before did, and with an earlier factor wherever there is one.
 * `handed` says whether the stage gets a factor.
 */
export function firstChoices({ norms }: StageOutline, scaledBefore: boolean, handed: boolean): Choices {
  const choose = (index: number): RowScaling => {
    if (!scaledBefore) return 'none';
    return index > 0 || handed ? 'reused' : 'rough';
  };
  return Object.fromEntries(norms.map(({ name }, i) => [name, choose(i)]));
}

/**
 * What each norm should do, given a pass that tried something. A norm that has drifted too far keeps its rough root from
 * then on, so a few passes settle it.
 */
export function nextChoices({ norms }: StageOutline, { ranges, choices }: StageRanges, handed: boolean): Choices {
  const scales = norms.map((norm) => needsScaling(norm, ranges));
  const choose = (name: string, index: number): RowScaling => {
    if (!scales[index]) return 'none';
    const hasFactor = index === 0 ? handed : scales[index - 1];
    if (choices[name] === 'rough' || !hasFactor) return 'rough';
    const [least, most] = ranges[sumKey(name)][0];
    return choices[name] === 'reused' && most > MAX_DRIFT * least ? 'rough' : 'reused';
  };
  return Object.fromEntries(norms.map(({ name }, i) => [name, choose(name, i)]));
}

/**
 * The keys of the residual stream wherever a norm scales it. A bootstrap's error there would be a share of the outliers'
 * size in every row, and the layers that grow an outlier magnify such errors a hundredfold.
 */
export function scaledResiduals({ norms, output }: StageOutline, choices: Choices, next: RowScaling): string[] {
  const inputs = norms.filter(({ name }) => choices[name] !== 'none').map(({ input }) => input);
  return next === 'none' ? inputs : [...inputs, output];
}

/**
 * Between norms that scale their rows, the residual stream is never bootstrapped, so it has no level to spend on a change
 * of scale. This gives each such stretch one range, and so one scale.
 */
export function shareResidualRanges(outlines: readonly StageOutline[], stages: readonly StageRanges[]): void {
  const stretches: [Ranges, string][][] = [[]];
  for (const [stage, { ranges, choices }] of stages.entries()) {
    for (const { name, input } of outlines[stage].norms) {
      if (choices[name] === 'none') {
        stretches.push([]);
        continue;
      }
      stretches.at(-1)!.push([ranges, input]);
      if (input === STATE && stage > 0) stretches.at(-1)!.push([stages[stage - 1].ranges, outlines[stage - 1].output]);
    }
  }
  for (const stretch of stretches.filter(({ length }) => length > 0)) {
    const shared = stretch.map(([ranges, key]) => ranges[key][0]).reduce(hull);
    for (const [ranges, key] of stretch) ranges[key] = [shared, ranges[key][1]];
  }
}
