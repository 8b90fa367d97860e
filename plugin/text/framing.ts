// Puts an encoder's special tokens around a text or a pair, and cuts it as Python does. The hosts cut after they have
// added those tokens, which drops the last separator, and of a long pair all of the second text.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { asksFor } from '../generation/settings.js';
import { type Host, type HostTokenizer, idsTensor } from '../host.js';

export interface FramedText {
  readonly ids: number[];
  /** Which text of a pair each token belongs to, as the model counts. */
  readonly types: number[];
}

/** A special token, or the place of the first or the second text. */
type Slot = { readonly type: number } & ({ readonly id: number } | { readonly text: number });

type Rows = Record<string, number[]>;
type StockCall = (text: string, options: object) => Rows;

interface CallOptions {
  readonly text_pair?: string | readonly string[] | null;
  readonly add_special_tokens?: boolean;
  readonly padding?: boolean | string | null;
  readonly truncation?: boolean | string | null;
  readonly max_length?: number | null;
  readonly return_tensor?: boolean;
  readonly return_token_type_ids?: boolean | null;
}

export class Framing {
  /** For one text and for a pair. */
  private readonly templates: readonly (readonly Slot[])[];

  /** `stock` is the host's own call of the tokenizer. Without `hasTypes`, every token has type 0. */
  constructor(
    private readonly stock: StockCall,
    readonly hasTypes: boolean,
  ) {
    this.templates = [null, 'a'].map((text_pair) => this.probe(text_pair));
  }

  /** Without special tokens. */
  encode(text: string): number[] {
    // Without an unknown token, Python drops a character that the vocabulary lacks. The hosts leave a hole.
    return this.stock(text, { add_special_tokens: false, return_tensor: false }).input_ids.filter(Number.isInteger);
  }

  /** How many special tokens stand before the first text. */
  get opening(): number {
    return this.templates[0].findIndex((slot) => 'text' in slot);
  }

  /** Frames one list of tokens or two, and cuts them so that the whole has at most `limit` tokens. */
  frame(texts: readonly (readonly number[])[], limit = Infinity, addSpecial = true): FramedText {
    const slots = this.templates[texts.length - 1].filter((slot) => addSpecial || 'text' in slot);
    const room = limit - (slots.length - texts.length);
    if (room < 0) throw badArgument('the most tokens', `at least the ${limit - room} special ones`, limit);
    const kept = cutLongestFirst(texts, room);
    const pieces = slots.map((slot) => ('text' in slot ? kept[slot.text] : [slot.id]));
    return { ids: pieces.flat(), types: pieces.flatMap((piece, i) => piece.map(() => slots[i].type)) };
  }

  private probe(text_pair: string | null): Slot[] {
    const sample = this.encode('a');
    const options = { text_pair, return_tensor: false, return_token_type_ids: true };
    const { input_ids: ids, token_type_ids: types } = this.stock('a', options);
    const slots: Slot[] = [];
    for (let at = 0, text = 0; at < ids.length;) {
      const type = this.hasTypes ? (types?.[at] ?? 0) : 0;
      const isText = sample.length > 0 && ids[at] === sample[0];
      slots.push(isText ? { type, text: text++ } : { type, id: ids[at] });
      at += isText ? sample.length : 1;
    }
    if (slots.filter((slot) => 'text' in slot).length === (text_pair ? 2 : 1)) return slots;
    throw new RangeError('The tokenizer has no token for "a", or its template loses a text.');
  }
}

/** The longer of a pair is cut first, and if both must be, it keeps the odd token. */
function cutLongestFirst(texts: readonly (readonly number[])[], room: number): (readonly number[])[] {
  const [first, second] = texts;
  if (!second) return [first.slice(0, room)];
  const shorter = Math.min(first.length, second.length, Math.floor(room / 2));
  const firstKeeps = first.length > second.length ? room - shorter : shorter;
  return [first.slice(0, firstKeeps), second.slice(0, room - Math.min(first.length, firstKeeps))];
}

/** Replaces the tokenizer's call. */
export function frameCalls(host: Host, tokenizer: HostTokenizer, hasTypes: boolean): void {
  const framing = new Framing((tokenizer as unknown as { _call: StockCall })._call.bind(tokenizer), hasTypes);

  function call(text: string | readonly string[], options: CallOptions = {}): object {
    const { text_pair, add_special_tokens = true, padding, truncation, max_length, ...others } = options;
    const { return_tensor = true, return_token_type_ids, ...unknown } = others;
    checkCall({ padding, truncation, max_length }, unknown);
    const most = max_length ?? tokenizer.model_max_length ?? Infinity;
    const cuts = truncation ?? (typeof max_length === 'number' && !padding);
    const framed = pairUp(text, text_pair).map((texts) => {
      const lists = texts.map((each) => framing.encode(each));
      return framing.frame(lists, cuts ? most : Infinity, add_special_tokens);
    });
    const longest = framed.reduce((length, { ids }) => Math.max(length, ids.length), 0);
    const paddedLength = padding === 'max_length' && most < Infinity ? most : longest;
    const width = padding ? paddedLength : 0;
    const padded = (rowOf: (text: FramedText) => number[], filler = 0): number[][] =>
      framed.map(rowOf).map((row) => [...row, ...Array<number>(Math.max(0, width - row.length)).fill(filler)]);
    const fields = Object.entries({
      input_ids: padded(({ ids }) => ids, tokenizer.pad_token_id),
      attention_mask: padded(({ ids }) => ids.map(() => 1)),
      ...((return_token_type_ids ?? hasTypes) && { token_type_ids: padded(({ types }) => types) }),
    });
    const present = (rows: number[][]): unknown => {
      if (!return_tensor) return typeof text === 'string' ? rows[0] : rows;
      if (rows.every(({ length }) => length === rows[0].length)) return idsTensor(host, ...rows);
      throw new CiphermaxError(
        'BAD_ARGUMENT',
        'The texts differ in length, and a tensor cannot. Give `padding: true`.',
      );
    };
    return Object.fromEntries(fields.map(([name, rows]) => [name, present(rows)]));
  }

  Object.assign(tokenizer, { _call: call, framing });
}

function checkCall({ padding, truncation, max_length }: CallOptions, unknown: object): void {
  if (asksFor(padding) && ![true, 'longest', 'max_length'].includes(padding!))
    throw badArgument('padding', 'true, false or "max_length"', padding);
  checkCutting(truncation, max_length);
  const [name] = Object.entries(unknown).find(([, value]) => asksFor(value)) ?? [];
  if (name) throw new CiphermaxError('BAD_ARGUMENT', `The tokenizer does not take \`${name.slice(0, 80)}\`.`);
}

export function checkCutting(truncation: unknown, maxLength: unknown): void {
  if (asksFor(truncation, true) && truncation !== 'longest_first')
    throw badArgument('truncation', 'true or false', truncation);
  if (maxLength != null && !(Number.isInteger(maxLength) && (maxLength as number) >= 1))
    throw badArgument('max_length', 'a whole number of tokens, at least 1', maxLength);
}

function pairUp(text: unknown, pair: unknown): string[][] {
  const isText = (value: unknown): value is string => typeof value === 'string';
  if (isText(text)) {
    if (pair != null && !isText(pair)) throw badArgument('text_pair', 'one text, as the first is', typeof pair);
    return [pair ? [text, pair] : [text]];
  }
  if (!Array.isArray(text) || text.length === 0 || !text.every(isText))
    throw badArgument('the text', 'a text or a list of texts', typeof text);
  if (pair == null) return text.map((first) => [first]);
  if (Array.isArray(pair) && pair.length === text.length && pair.every(isText))
    return text.map((first, i) => [first, pair[i]]);
  throw badArgument('text_pair', `a list of ${text.length} texts, as the first is`, typeof pair);
}

/** Of a tokenizer that `frameCalls` has changed. */
export function framingOf(tokenizer: HostTokenizer): Framing {
  return (tokenizer as HostTokenizer & { readonly framing: Framing }).framing;
}
