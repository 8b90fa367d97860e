// What a family writes its layer and its heads with. A value is [tokens, sequences, ...channels].
//
// Each block has a name, which finds its weights, its ranges and calibration's choices. One without weights may take
// its name from its input, as `self_attn.q_proj.rope` does.
import { broadcastConstant, scalarOf, tabulate, type Constant } from '../../tensor/constant.js';
import type { Argument, Operations, Factored } from '../../tensor/operations.js';
import type { Shaped } from '../../tensor/primitives.js';
import type { Shape } from '../../tensor/shape.js';
import type { Activation } from './activations.js';
import type { StreamNorms } from './norms.js';
import { attentionMaskOf, type Span } from './positions.js';
import { anglesOf } from './rope.js';
import type { LinearOptions, Part, StageTensors } from './tensors.js';

/** Numbers, a ciphertext's place in a circuit, or a mere shape. A family cannot tell which. */
export type States = Factored<Shaped>;

export interface Cache<T> {
  readonly keys: T;
  readonly values: T;
}

export interface BlockContext {
  readonly tensors: StageTensors;
  readonly norms: StreamNorms<Shaped>;
  readonly span: Span;
  readonly causal: boolean;
  /** The keys and values of the tokens before this step. */
  readonly earlier?: Cache<Argument<Shaped>>;
  /** An encoder's private mask: see `Padding`. */
  readonly padding?: States;
}

/** A stored table of [rows, heads] that all layers add to their scores. */
export interface RelativePositions {
  readonly table: string;
  readonly rows: number;
  /** For a key that is so many places after its query. */
  rowOf(ahead: number): number;
}

/** Those of the tokens and the sequences. */
const ROW_AXES = 2;

export class Blocks {
  /** With this step's rows. */
  readonly cached: Partial<Record<keyof Cache<States>, States>> = {};

  constructor(
    private readonly t: Operations<Shaped>,
    private readonly context: BlockContext,
  ) {}

  /** From all the channels of x to channels of this shape, by `name.weight` and perhaps `name.bias`. */
  linear(x: States, name: string, shape: Shape, options: LinearOptions = {}): States {
    return this.t.at(name, () => this.project(x, name, shape, options));
  }

  /** Several projections of one shape, which are stored side by side as one. */
  fusedLinear(x: States, name: string, parts: readonly string[], shape: Shape, options: LinearOptions = {}): States[] {
    return parts.map((part, i) =>
      this.t.at(`${name}.${part}`, () => this.project(x, name, shape, options, [i, parts.length])),
    );
  }

  /** Along the last axis, with the gain `name.weight`. */
  rmsNorm(x: States, name: string, epsilon: number): States {
    return this.t.at(name, () => this.normalize(x, name, epsilon));
  }

  /** With `name.weight` and `name.bias`. If every row is `centered` on zero already, that saves a level. */
  layerNorm(x: States, name: string, epsilon: number, { centered = false } = {}): States {
    const { t } = this;
    const bias = this.context.tensors.stored(`${name}.bias`, x.shape.slice(-1));
    return t.at(name, () => {
      const rows = centered ? x : t.add(x, t.mean(x, x.shape.length - 1), -1);
      return t.offset(this.normalize(rows, name, epsilon), bias);
    });
  }

  /** The LayerNorm of x + branch. The branch must be `centered` already, so that only x waits for its mean. */
  addAndNorm(x: States, branch: States, name: string, epsilon: number): States {
    const { t } = this;
    const row = x.shape.slice(-1);
    const sum = this.add(x, branch, `${name}.residual`);
    const share = broadcastConstant(scalarOf(1 / row[0]), row);
    const rows = t.at(`${name}.centered`, () => t.add(sum, t.multiply(t.sum(x, ROW_AXES), share), -1));
    const normalized = this.layerNorm(rows, name, epsilon, { centered: true });
    // The next residual sum needs the value itself, so a product gains nothing by taking the gain into its weights.
    t.valueOf(normalized);
    return normalized;
  }

  /** Turns the channels of each head by its token's position. */
  rope(x: States, frequencies: readonly number[]): States {
    return this.t.at(`${x.path}.rope`, () => this.t.rope(x, anglesOf(this.context.span, frequencies)));
  }

  /** The keys or values of all tokens so far, given those of this step. They are kept for the next. */
  cache(which: keyof Cache<States>, x: States): States {
    const all = this.t.at(which, () => this.t.append(this.context.earlier?.[which], x));
    this.cached[which] = all;
    return all;
  }

  /** softmax(q · k / √headDim) · v in each head, over at most `window` positions. */
  attention(q: States, k: States, v: States, name: string, window?: number): States {
    const { span, causal } = this.context;
    return this.t.at(name, () => this.t.attention(q, k, v, attentionMaskOf(span, causal, window)));
  }

  /** The same over all tokens of a text, and none of its padding. */
  selfAttention(q: States, k: States, v: States, name: string, positions?: RelativePositions): States {
    const padding = { mask: this.context.padding, bias: positions && this.biasByDistance(q.shape, positions) };
    return this.t.at(name, () => this.t.selfAttention(q, k, v, padding));
  }

  activate(x: States, activation: Activation): States {
    return this.t.at(`${x.path}.activation`, () => this.t.apply(x, activation));
  }

  /** It takes about 16 levels, which suits a head and no layer. */
  relu(x: States): States {
    return this.t.at(`${x.path}.activation`, () => this.t.relu(x));
  }

  add(x: States, y: States, name: string): States {
    return this.t.at(name, () => this.t.add(x, y));
  }

  multiply(x: States, y: States, name: string): States {
    return this.t.at(name, () => this.t.multiply(x, y));
  }

  private biasByDistance([tokens, , heads]: Shape, { table, rows, rowOf }: RelativePositions): Constant {
    const stored = this.context.tensors.shared(table, [rows, heads]);
    return tabulate([heads, 2 * tokens - 1], (head, at) => stored.read()[rowOf(at - tokens + 1) * heads + head]);
  }

  private project(x: States, name: string, shape: Shape, options: LinearOptions, part?: Part): States {
    const channels = x.shape.slice(ROW_AXES);
    const { weights, bias } = this.context.tensors.projection(name, shape, channels, options, part);
    return this.t.linear(x, weights, bias, channels.length);
  }

  /** Only whole rows are ever scaled. A norm of each head takes its root as it is. */
  private normalize(x: States, name: string, epsilon: number): States {
    const { tensors, norms } = this.context;
    const gain = tensors.stored(`${name}.weight`, x.shape.slice(-1));
    const ofHeads = x.shape.length > ROW_AXES + 1;
    return ofHeads ? this.t.rmsNorm(x, gain, epsilon) : norms.normalize(x, name, gain, epsilon);
  }
}
