// The families by their `model_type`, and the one place where they are run.
import type { Store } from '../../tensor/constant.js';
import type { Argument, Operations, Factored } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import { Blocks, type Cache } from '../blocks/blocks.js';
import type { Family, ModelConfig } from '../blocks/family.js';
import { StreamNorms, type Choices, type NormUse } from '../blocks/norms.js';
import type { Span } from '../blocks/positions.js';
import { StageTensors } from '../blocks/tensors.js';
import { bert } from './bert.js';
import { distilbert } from './distilbert.js';
import { gpt2 } from './gpt2.js';
import { llama } from './llama.js';
import { mistral } from './mistral.js';
import { mpnet } from './mpnet.js';
import { qwen2 } from './qwen2.js';
import { qwen3 } from './qwen3.js';
import { roberta, xlmRoberta } from './roberta.js';

export const FAMILIES: Readonly<Record<string, Family>> = {
  llama,
  mistral,
  qwen2,
  qwen3,
  gpt2,
  bert,
  distilbert,
  roberta,
  'xlm-roberta': xlmRoberta,
  mpnet,
};

export const familyOf = ({ family }: ModelConfig): Family => FAMILIES[family];

/** What goes from stage to stage. */
export interface Stream<T> {
  readonly x: T;
  /** Of the last norm that took a rough root, while norms scale their rows: see blocks/norms.ts. */
  readonly factor?: T;
}

export interface StageCall<V extends Shaped> extends Stream<Factored<V>> {
  readonly span: Span;
  readonly choices: Choices;
  readonly earlier?: Cache<Argument<V>>;
  readonly padding?: Factored<V>;
}

export interface StageResult<V extends Shaped> extends Stream<Factored<V>> {
  /** A head keeps none. */
  readonly cache?: Cache<Factored<V>>;
  readonly norms: readonly NormUse<V>[];
}

/** A layer by its number, or after the last of them the head. */
export class FamilyStage {
  readonly isHead: boolean;
  /** Of its tensors' names. */
  readonly prefix: string;
  readonly tensors: StageTensors;

  constructor(
    private readonly config: ModelConfig,
    stage: number,
    store: Store,
  ) {
    this.isHead = stage === config.layers;
    this.prefix = this.isHead ? '' : `${familyOf(config).layerList}.${stage}.`;
    this.tensors = new StageTensors(store, this.prefix);
  }

  run<V extends Shaped>(t: Operations<V>, call: StageCall<V>): StageResult<V> {
    const { x, factor, span, choices, earlier, padding } = call;
    const { config, tensors } = this;
    const { causal, heads, layer } = familyOf(config);
    const norms = new StreamNorms(t, choices, factor);
    const b = new Blocks(t, { tensors, norms, span, causal, earlier, padding });
    const output = (this.isHead ? heads[config.architecture] : layer)(b, x, config) as Factored<V>;
    const cache = b.cached.keys && (b.cached as Cache<Factored<V>>);
    return { x: output, factor: norms.handed, cache, norms: norms.used };
  }
}
