// Lowers a trace ever more finely, until simulation shows that the circuit is accurate enough. What costs least is
// tried first: finer polynomials, quieter bootstraps, scaling by column, and bootstraps that undo their bend.
import { CiphermaxError } from '../../support/errors.js';
import { lazy } from '../../support/lazy.js';
import type { Listeners } from '../../support/progress.js';
import { predictAccuracy, type ProgramAccuracy } from './accuracy.js';
import { scaledRanges, type Calibration } from './calibrate.js';
import { lower, type Lowered, type Fineness, type ScaledRanges } from './lower.js';
import { UNSCALED } from './scaling/scaling.js';
import type { Simulations } from './simulations.js';
import type { Source } from './source.js';

type Rated = Lowered & ProgramAccuracy;

/** Each function starts out this much finer than the result: 2 bits for the prediction's safety, and 2 for sums of errors. */
const HEADROOM = 4;
/** Values have 26 bits above their noise, so finer polynomials gain nothing. */
const FINEST = 26;
/** If finer polynomials gain fewer bits, the noise is the larger error. */
const LEAST_GAIN = 0.5;

const hasCode = (error: unknown, code: string): boolean => error instanceof CiphermaxError && error.code === code;

const degreesOf = ({ fits }: Rated): string => [...fits.values()].map(({ coefficients }) => coefficients.length).join();

/** Degrees rise in steps, so asking for a few more bits may give the same polynomials. That shows nothing yet. */
function isStalled(earlier: Rated, found: Rated): boolean {
  const isSame = found.fits.size > 0 && degreesOf(found) === degreesOf(earlier);
  return found.bits - earlier.bits < LEAST_GAIN && !(isSame && found.settings.bits > earlier.settings.bits);
}

function shortfall({ sizes, tables }: Calibration, wanted: number, bits: number): CiphermaxError {
  const size = sizes.some(({ data }) => data.length > 1) ? "each column's size" : "the output's size";
  const reason = bits >= 1 ? `only ${bits.toFixed(1)} are sure` : 'noise swamps the result';
  const remedy =
    tables.length > 0
      ? `A declared range holds for every column, and those of ${tables[0]} are far apart in size. Declare none for it.`
      : 'Ask for fewer bits, leave outliers out of the samples, narrow the ranges, or avoid small differences of large values.';
  return new CiphermaxError('CANNOT_PLAN', `Cannot deliver ${wanted} bits of ${size}: ${reason}. ${remedy}`);
}

export async function refine(
  source: Source,
  calibration: Calibration,
  wanted: number,
  simulations: Simulations,
  onProgress: Listeners['onProgress'],
): Promise<Rated> {
  const { signal } = simulations;
  let attempts = 0;
  const refusals: unknown[] = [];
  /** Undefined if there is no such circuit, or if the style changes nothing. */
  const attempt = async (variant: () => Promise<ScaledRanges>, settings: Fineness): Promise<Rated | undefined> => {
    attempts++;
    const report = (fraction: number): void => onProgress?.({ status: 'compiling', attempt: attempts, fraction });
    try {
      report(0);
      const lowered = await lower(source, calibration.ranges, await variant(), settings, signal);
      const isStyled = lowered.circuit.steps.some((step) => step.refresh !== undefined && step.refreshStyle);
      if (settings.style && !isStyled) return undefined;
      const accuracy = await predictAccuracy(source, calibration, lowered, simulations, report).catch(
        (error: unknown) => {
          // Errors so large that a sample leaves its own range.
          if (hasCode(error, 'OUT_OF_RANGE') || hasCode(error, 'BAD_RESULT')) return { bits: 0, grids: [] };
          throw error;
        },
      );
      return { ...lowered, ...accuracy };
    } catch (error) {
      if (!hasCode(error, 'CANNOT_PLAN')) throw error;
      refusals.push(error);
      return undefined;
    } finally {
      report(1);
    }
  };
  const variants = [UNSCALED, ...calibration.scalings].map((scaling) =>
    lazy(async () => {
      const ranges = scaling === UNSCALED ? calibration.ranges : await scaledRanges(source, scaling, signal);
      return { scaling, ranges };
    }),
  );
  const best = new Map<(typeof variants)[number], Rated>();
  // The straight style takes the highest tier of keys, so it comes last.
  const ways = [
    ...variants.flatMap((variant) => [
      { variant, style: undefined },
      { variant, style: 'narrow' as const },
    ]),
    ...variants.map((variant) => ({ variant, style: 'straight' as const })),
  ];
  for (const { variant, style } of ways) {
    if (style && !best.has(variant)) continue;
    let bits = best.get(variant)?.settings.bits ?? Math.min(FINEST, Math.ceil(wanted) + HEADROOM);
    for (;;) {
      const found = await attempt(variant, { bits, style, sineBits: wanted });
      if (!found) break;
      if (found.bits >= wanted) return found;
      const earlier = best.get(variant);
      if (!earlier || found.bits >= earlier.bits) best.set(variant, found);
      if (bits === FINEST || (earlier && isStalled(earlier, found))) break;
      bits = Math.min(FINEST, bits + Math.ceil(wanted - found.bits) + 1);
    }
  }
  if (best.size === 0) throw refusals[0];
  throw shortfall(calibration, wanted, Math.max(...[...best.values()].map(({ bits }) => bits)));
}
