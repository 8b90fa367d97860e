// The circuit of one stage of an encoder, for one run. As for a decoder, a client and a worker both derive its steps.
import type { FewSizes } from '../../he/bootstrap/shared-keys.js';
import type { Params } from '../../he/params.js';
import { costsOf } from '../../tensor/circuit/costs.js';
import type { Step } from '../../tensor/circuit/step.js';
import { columnMajor, ColumnLowering, maskLayout } from '../../tensor/lowering/columns.js';
import type { Precision } from '../../tensor/lowering/lowering.js';
import { Operations, Factored } from '../../tensor/operations.js';
import { ciphertextsOf, logSlotsOf } from '../../tensor/packing/layout.js';
import { FamilyStage } from '../families/index.js';
import type { ModelConfig } from '../files/config.js';
import { STATE } from '../files/outline.js';
import type { EncoderOutput } from '../run/encoder/encoder.js';
import type { RunSize } from '../run/encoder/runs.js';
import { PADDING, runEncoderStage } from './encoder-pass.js';
import { streamLevels } from './levels.js';
import { MAX_REFRESHED_CONTRAST } from './row-scaling.js';
import { forWideScores, SHALLOW_LAYERS, type CalibratedModel, type Stage, type StageInput } from './stages.js';

/** One mask serves all layers. Their queries and keys come from a bootstrap and a product, and so stand no higher. */
const MASK_LEVEL = 12;
/** A mean takes a product and a mask. */
const POOLING_DEPTH = 2;

/** scripts/models/encoder-check.ts measures what these leave of the results. */
function precisionOf({ layers }: ModelConfig): Precision {
  const more = layers > SHALLOW_LAYERS ? 1 : 0;
  return { functions: 10 + more, roots: 12 + more, softmax: 10 + more, contrast: MAX_REFRESHED_CONTRAST };
}

/**
 * What a layer like this one needs of its state, to reach the bootstraps of its scores and of its first norm. The layer
 * before can often end that high by refreshing only its norm's root.
 */
function entryLevel(params: Params, steps: readonly Step[]): number {
  const needed = (step: Step, level: number): number => {
    if (step.kind === 'input') return level;
    const source = step.inputs[step.kind === 'scores' || step.kind === 'mix' ? 1 : 0];
    return needed(steps[source], costsOf(params, step).at(level)[0].inputLevel);
  };
  const [scores, mix] = ['scores', 'mix'].map((wanted) => steps.find(({ kind }) => kind === wanted)!);
  const bottomOf = (step: Step): number => costsOf(params, { ...step, refreshable: true }).refresh!.from;
  return Math.max(needed(scores, bottomOf(scores)), needed(mix, bottomOf(mix) + 1));
}

/** Its inputs are the state, and then a layer's mask, or for a mean each token's share. */
export function encoderStageOf(
  params: Params,
  model: CalibratedModel,
  run: RunSize & EncoderOutput,
  { stage: index, state, placements }: StageInput,
): Stage {
  const { config, steep } = model;
  const { ranges, choices } = model.ranges.later[index];
  const stage = new FamilyStage(config, index, model);
  const lowering = new ColumnLowering(params, ranges, precisionOf(config));
  const rows = [run.tokens, run.sequences];
  const layout = columnMajor([...rows, config.width]);
  // Each size of bootstrap has keys of its own, and a run needs the two largest in any case.
  const fewSizes: FewSizes = 'fewest';
  const levels = streamLevels(params, layout.shape, fewSizes);

  const x = new Factored(lowering.input({ key: STATE, ...layout, level: state?.level, scale: state?.scale }));
  const mask = maskLayout(logSlotsOf(params), [...rows, config.heads, config.headDim]);
  const port = stage.isHead ? columnMajor([...rows, 1]) : { ...mask, level: MASK_LEVEL, scale: params.scale };
  const padded = !stage.isHead || run.pooling === 'mean';
  const padding = padded ? new Factored(lowering.input({ key: PADDING, ...port })) : undefined;
  const value = runEncoderStage(new Operations(lowering), stage, { ...run, x, padding, choices });

  lowering.revise((step) => ({ ...step, fewSizes, steep, transient: true }));
  lowering.revise(forWideScores);
  // One ciphertext is bootstrapped about as quickly as a root, which would need the keys of another size.
  const isLast = index + 1 >= config.layers;
  const endsHigh = !isLast && ciphertextsOf(logSlotsOf(params), layout).length > 1;
  const toNext = endsHigh ? entryLevel(params, lowering.steps) : Math.max(levels.state, isLast ? POOLING_DEPTH : 0);
  const level = stage.isHead ? 0 : toNext;
  const circuit = lowering.finish([{ value, level }], 'one', placements);
  const result = circuit.steps[circuit.outputs[0].step];
  return { circuit, layout: result.layout, output: { level, scale: result.scale }, stream: { inputs: 1, outputs: 1 } };
}
