// What a model family is. docs/families.md shows how to write one.
import type { Floats } from '../../tensor/constant.js';
import type { Blocks, States } from './blocks.js';
import type { ConfigFile } from './config-file.js';

/** The sizes that every model has. A family adds its own, as plain data. */
export interface Dimensions {
  readonly vocabulary: number;
  /** Of the residual stream. */
  readonly width: number;
  readonly layers: number;
  readonly heads: number;
  readonly headDim: number;
  /** The most tokens in a sequence. */
  readonly context: number;
}

/** All that the arithmetic needs to know besides the weights. */
export interface ModelConfig extends Dimensions {
  /** The `model_type` of config.json. */
  readonly family: string;
  /** Which of the family's heads the model has. */
  readonly architecture: string;
}

/** One row of a stored table, which has `rows` of them, or without those a stored vector. */
export type LookUp = (table: string, rows?: number, row?: number) => Floats;

export interface Family<Config extends Dimensions = Dimensions> {
  /** Whether a token sees only those before it, so that keys and values can be cached. */
  readonly causal: boolean;
  /** The start of most tensors' names, which a checkpoint may leave out. */
  readonly base: string;
  /** With a layer's number, the start of its tensors' names. */
  readonly layerList: string;
  /** Tensors that a checkpoint may hold, and that transformers does not read either. */
  readonly ignored: RegExp;
  configure(file: ConfigFile): Config;
  /** The input for a token, which the client computes in the clear. The first table is that of the tokens. */
  embed(lookUp: LookUp, token: number, position: number, config: Config, type: number): Floats;
  layer(b: Blocks, x: States, config: Config): States;
  /** By their names in `architectures`. The first is the default. */
  readonly heads: Readonly<Record<string, Family<Config>['layer']>>;
}
