// What a model is made of. It is found by running the family on shapes alone, so no list can disagree with the family.
import { NO_STORE } from '../../tensor/constant.js';
import { Operations, Factored } from '../../tensor/operations.js';
import { sizeOf, type Shape } from '../../tensor/shape.js';
import { SHAPES_ONLY } from '../../tensor/shapes-only.js';
import type { Cache } from '../blocks/blocks.js';
import type { ModelConfig } from '../blocks/family.js';
import { NO_GAP } from '../blocks/positions.js';
import { familyOf, FamilyStage } from '../families/index.js';

/** The key of the range of a stage's input. */
export const STATE = 'state';
/** That of the factor which a layer takes from the one before. */
export const FACTOR = 'earlier factor';
/** Those of the keys and values that a layer keeps. */
export const CACHE_KEYS: Cache<string> = { keys: 'keys#cache', values: 'values#cache' };

export interface NormOutline {
  readonly name: string;
  /** The key of its input's range. */
  readonly input: string;
  readonly epsilon: number;
}

export interface StageOutline {
  /** Those of the residual stream, in their order. */
  readonly norms: readonly NormOutline[];
  /** The key of the result's range. */
  readonly output: string;
}

export interface ModelOutline {
  /** Those that a client looks rows up in, the tokens' first. */
  readonly tables: ReadonlyMap<string, Shape>;
  /** All the others. */
  readonly tensors: ReadonlyMap<string, Shape>;
  /** Those of them that are the table of the tokens. */
  readonly tied: readonly string[];
  /** Each layer, and then the head. */
  readonly stages: readonly StageOutline[];
}

function trace(config: ModelConfig): ModelOutline {
  const tables = new Map<string, Shape>();
  const lookUp = (table: string, rows?: number): Float32Array => {
    tables.set(table, rows === undefined ? [config.width] : [rows, config.width]);
    return new Float32Array(config.width);
  };
  familyOf(config).embed(lookUp, 0, 0, config, 0);

  const tensors = new Map<string, Shape>();
  const tied: string[] = [];
  const span = { past: 0, tokens: 2, gaps: NO_GAP };
  const stages = Array.from({ length: config.layers + 1 }, (_, index): StageOutline => {
    const stage = new FamilyStage(config, index, NO_STORE);
    const t = new Operations(SHAPES_ONLY);
    const x = new Factored({ key: STATE, shape: [span.tokens, 1, config.width] });
    const result = stage.run(t, { x, span, choices: {} });
    for (const [name, shape] of stage.tensors.shapes) tensors.set(stage.prefix + name, shape);
    for (const [name, shape] of stage.tensors.sharedShapes) tensors.set(name, shape);
    for (const name of stage.tensors.tied) tied.push(stage.prefix + name);
    const norms = result.norms.map((norm) => ({ ...norm, input: norm.input.key! }));
    return { norms, output: t.valueOf(result.x).key! };
  });
  return { tables, tensors, tied, stages };
}

const outlines = new WeakMap<ModelConfig, ModelOutline>();

export function outlineOf(config: ModelConfig): ModelOutline {
  if (!outlines.has(config)) outlines.set(config, trace(config));
  return outlines.get(config)!;
}

/** Every tensor that the model reads, with its shape. */
export function tensorShapes(config: ModelConfig): Map<string, Shape> {
  const { tables, tensors } = outlineOf(config);
  return new Map([...tables, ...tensors]);
}

/** The number of weights in matrices, biases and gains. The tables are only looked up, and are not counted. */
export function countWeights(config: ModelConfig): number {
  return [...outlineOf(config).tensors.values()].reduce((total, shape) => total + sizeOf(shape), 0);
}
