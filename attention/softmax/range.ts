/** Public bounds on the scores, low then high. */
export type Range = readonly [number, number];

/** The paper's version A or B, or whichever mix of them the planner finds cheapest. */
export type Algorithm = 'auto' | 'a' | 'b';
