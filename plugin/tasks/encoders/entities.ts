// From each token's logits to the entities of Python's token-classification pipeline.
import { plainSoftmax } from '../../../attention/softmax/reference.js';
import type { EncoderModel, TokenizedText } from './model.js';
import { joinWords, type Piece, piecesOf } from './spans.js';

export const AGGREGATIONS = ['none', 'simple', 'first', 'average', 'max'] as const;
export type Aggregation = (typeof AGGREGATIONS)[number];

interface Span {
  readonly score: number;
  readonly word: string;
  readonly start: number;
  readonly end: number;
}

export type Entity = Span & { readonly entity: string; readonly index?: number };
export type EntityGroup = Span & { readonly entity_group: string };

interface Scored extends Piece {
  readonly scores: readonly number[];
}

const mean = (values: readonly number[]): number => values.reduce((sum, value) => sum + value) / values.length;
const best = ({ scores }: Pick<Scored, 'scores'>): number => Math.max(...scores);

/** How the scores of a word's tokens become the word's. */
const WORD_SCORES: Readonly<Record<string, (tokens: readonly Scored[]) => readonly number[]>> = {
  first: ([first]) => first.scores,
  max: (tokens) => tokens.reduce((most, token) => (best(token) > best(most) ? token : most)).scores,
  average: (tokens) => tokens[0].scores.map((_, label) => mean(tokens.map(({ scores }) => scores[label]))),
};

export function findEntities(
  { tokenizer, framing, labels }: EncoderModel,
  { text, ids }: TokenizedText,
  logits: Float32Array,
  aggregation: Aggregation,
  ignored: readonly string[] = ['O'],
): (Entity | EntityGroup)[] {
  const { opening } = framing;
  const inner = ids.slice(opening, opening + ids.length - framing.frame([[]]).ids.length);
  const probabilities = plainSoftmax(logits, labels.length);
  const tokens = piecesOf(tokenizer, text, inner).map((piece, i) => {
    const row = (opening + i) * labels.length;
    return { ...piece, scores: [...probabilities.subarray(row, row + labels.length)] };
  });
  const label = ({ scores, word, start, end }: Omit<Scored, 'continues'>): Entity => {
    const score = best({ scores });
    return { entity: labels[scores.indexOf(score)], score, word, start, end };
  };
  const join = (run: readonly Omit<Span, 'score'>[]): Omit<Span, 'score'> => ({
    word: joinWords(
      tokenizer,
      run.map(({ word }) => word),
    ),
    start: run[0].start,
    end: run.at(-1)!.end,
  });
  if (aggregation === 'none') {
    const entities = tokens.map((token, i) => ({ ...label(token), index: opening + i }));
    return entities.filter(({ entity }) => !ignored.includes(entity));
  }

  const words = runsOf(tokens, ({ continues }) => continues);
  const entities =
    aggregation === 'simple'
      ? tokens.map(label)
      : words.map((word) => label({ ...join(word), scores: WORD_SCORES[aggregation](word) }));
  return runsOf(entities, continuesEntity)
    .map((run) => ({
      entity_group: run[0].entity.replace(/^[^-]*-/, ''),
      score: mean(run.map(({ score }) => score)),
      ...join(run),
    }))
    .filter(({ entity_group }) => !ignored.includes(entity_group));
}

function continuesEntity({ entity }: Entity, before: Entity): boolean {
  const tagOf = (name: string): string => name.replace(/^[BI]-/, '');
  return !entity.startsWith('B-') && tagOf(entity) === tagOf(before.entity);
}

function runsOf<T>(items: readonly T[], continues: (item: T, before: T) => boolean): T[][] {
  const runs: T[][] = [];
  for (const [i, item] of items.entries()) {
    if (i === 0 || !continues(item, items[i - 1])) runs.push([]);
    runs.at(-1)!.push(item);
  }
  return runs;
}
