// Tells a masked place from a very low score. A graph adds its mask to the scores, so only the sum reaches the softmax.

export type MaskTest = (score: number) => boolean;

/** No exporter masks with less than -10000, and a score may lift that. */
export const MASKED_BELOW = -5000;
/** From here on a float32 has no fraction, so it cannot be a score. This covers -1e9, the lowest float and -Infinity. */
const NO_SCORE_BELOW = -(2 ** 24);
/** BERT's constant, and the lowest float16. They may also arrive in an input, where the graph does not show them. */
const USUAL_MASKS = [-10000, -65504];
/** How far the score under a mask may move it, as a part of the mask. */
const TOLERANCE = 0.1;

/** `own` are the constants that a graph masks with, beside the usual ones. */
export function maskTest(own: Iterable<number> = []): MaskTest {
  const singles = [...new Set([...USUAL_MASKS, ...own])].filter((mask) => mask > NO_SCORE_BELOW / (1 - TOLERANCE));
  // A place can be both in the future and padding, and then has two masks added.
  const bands = singles.flatMap((a) =>
    [0, ...singles].map((b) => ({ centre: a + b, radius: -TOLERANCE * Math.min(a, b) })),
  );
  return (score) =>
    score <= MASKED_BELOW &&
    (score <= NO_SCORE_BELOW || bands.some(({ centre, radius }) => Math.abs(score - centre) <= radius));
}

export const isUsualMask: MaskTest = maskTest();
