/** Exporters mask a place by adding -10000, -65504, the lowest float or -Infinity. No real score is this low. */
export const MASKED_BELOW = -5000;
