// The model on plain numbers: for calibration, for a public prefix, and for comparisons.
import { FloatPrimitives, type FloatTensor } from '../../tensor/floats.js';
import { Operations, Factored } from '../../tensor/operations.js';
import { withAxis } from '../../tensor/shape.js';
import type { Cache } from '../blocks/blocks.js';
import { NO_GAP } from '../blocks/positions.js';
import { FamilyStage, type Stream } from '../families/index.js';
import type { ModelConfig } from '../files/config.js';
import { FACTOR, outlineOf, STATE, type StageOutline } from '../files/outline.js';
import { embeddingOf, type Embedding, type Weights } from '../files/weights.js';
import type { StageRanges } from '../files/ranges.js';
import { entryScaling } from './row-scaling.js';

/** Reads each table once, at its first use. */
export function embeddingInMemory(config: ModelConfig, weights: Weights): Embedding {
  const tables = new Map<string, Float32Array>();
  return embeddingOf(config, (name, first, count) => {
    if (!tables.has(name)) tables.set(name, weights.read(name));
    return tables.get(name)!.subarray(first, first + count);
  });
}

/** The tokens of one sequence, after `past` others. */
export function embed(
  { width }: ModelConfig,
  embedding: Embedding,
  tokens: readonly number[],
  past: number,
): FloatTensor {
  const data = new Float64Array(tokens.length * width);
  tokens.forEach((token, i) => data.set(embedding(token, past + i), i * width));
  return { shape: [tokens.length, 1, width], data };
}

/** Tokens at a time. Their scores stay small, and the event loop can run between them. */
const PIECE = 64;

/** Position 0, and then pieces of the rest. */
export function embedInPieces(
  config: ModelConfig,
  embedding: Embedding,
  tokens: readonly number[],
): Stream<FloatTensor>[] {
  const starts = [0, ...Array.from({ length: Math.ceil((tokens.length - 1) / PIECE) }, (_, i) => 1 + i * PIECE)];
  return starts.map((start, i) => ({ x: embed(config, embedding, tokens.slice(start, starts[i + 1]), start) }));
}

export interface FloatResult {
  /** A head's has its result in place of the state. */
  readonly stream: Stream<FloatTensor>;
  readonly cache?: Cache<FloatTensor>;
}

/** Single tokens as the sequences of one batch. */
function sideBySide(streams: readonly Stream<FloatTensor>[]): Stream<FloatTensor> {
  const joined = (parts: readonly FloatTensor[]): FloatTensor => {
    const [{ shape, data: first }] = parts;
    const data = new Float64Array(parts.length * first.length);
    parts.forEach((part, i) => data.set(part.data, i * first.length));
    return { shape: withAxis(shape, 1, parts.length), data };
  };
  return {
    x: joined(streams.map(({ x }) => x)),
    factor: streams[0].factor && joined(streams.map(({ factor }) => factor!)),
  };
}

/** One sequence's part of the result for such a batch. */
function sequenceOf({ stream: { x, factor }, cache }: FloatResult, index: number): FloatResult {
  const part = ({ shape, data }: FloatTensor): FloatTensor => {
    const length = data.length / shape[1];
    return { shape: withAxis(shape, 1, 1), data: data.subarray(index * length, (index + 1) * length) };
  };
  return {
    stream: { x: part(x), factor: factor && part(factor) },
    cache: cache && { keys: part(cache.keys), values: part(cache.values) },
  };
}

/** A layer or the head. It holds its weights for as long as it lives. */
export class FloatStage {
  private readonly stage: FamilyStage;
  private readonly outline: StageOutline;

  constructor(config: ModelConfig, index: number, weights: Weights) {
    this.stage = new FamilyStage(config, index, { digest: '', weights });
    this.outline = outlineOf(config).stages[index];
  }

  /** With `observed` it follows those choices, and widens those ranges to what it sees. */
  run({ x, factor }: Stream<FloatTensor>, earlier?: Cache<FloatTensor>, observed?: StageRanges): FloatResult {
    const floats = new FloatPrimitives(observed?.ranges, Infinity, 2);
    const t = new Operations<FloatTensor>(floats);
    const choices = observed?.choices ?? {};
    const takesFactor = entryScaling(this.outline, choices) === 'reused';
    const result = this.stage.run(t, {
      x: new Factored(floats.observe(STATE, x)),
      factor: takesFactor ? new Factored(floats.observe(FACTOR, factor!)) : undefined,
      span: { past: earlier?.keys.shape[0] ?? 0, tokens: x.shape[0], gaps: Array(x.shape[1]).fill(NO_GAP[0]) },
      choices,
      earlier: earlier && { keys: new Factored(earlier.keys), values: new Factored(earlier.values) },
    });
    return {
      stream: { x: t.valueOf(result.x), factor: result.factor && t.valueOf(result.factor) },
      cache: result.cache && { keys: t.valueOf(result.cache.keys), values: t.valueOf(result.cache.values) },
    };
  }

  /**
   * Runs sequences in pieces, and returns what comes out of a layer. `observed` is for position 0 and for the later ones.
   * `before` is awaited ahead of each piece, with the share of the sequences that is done.
   */
  async observe(
    sequences: readonly (readonly Stream<FloatTensor>[])[],
    observed: readonly StageRanges[],
    before?: (done: number) => Promise<void>,
  ): Promise<Stream<FloatTensor>[][]> {
    const outputs: Stream<FloatTensor>[][] = [];
    for (let start = 0; start < sequences.length; start += PIECE) {
      const group = sequences.slice(start, start + PIECE);
      await before?.(start / sequences.length);
      // One token takes as long as sixteen, so the sequences start together.
      const firsts = this.run(sideBySide(group.map(([first]) => first)), undefined, observed[0]);
      for (const [i, pieces] of group.entries()) {
        let last = sequenceOf(firsts, i);
        const results = [last.stream];
        for (const piece of pieces.slice(1)) {
          await before?.((start + i) / sequences.length);
          last = this.run(piece, last.cache, observed[1]);
          if (!this.stage.isHead) results.push(last.stream);
        }
        outputs.push(this.stage.isHead ? [] : results);
      }
    }
    return outputs;
  }
}
