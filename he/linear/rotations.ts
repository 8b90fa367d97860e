/** Rotations by multiples of `period` below `end`, two bits a stage. Stages start at even bits, so periods share keys. */
export function summingStages(period: number, end: number): number[][] {
  const stages: number[][] = [];
  for (let step = period; step < end; step *= stages.at(-1)!.length) {
    const pair = Math.log2(step) % 2 === 0 && 4 * step <= end;
    stages.push(pair ? [0, step, 2 * step, 3 * step] : [0, step]);
  }
  return stages;
}
