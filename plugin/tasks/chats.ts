// Keeps the encrypted caches of a model's latest chats, so that a next turn computes only its new tokens.
//
// A cache serves only a chat that repeats all of its messages and the reply. A mere common start would let the worker,
// or a caller with a stopwatch, test guesses at another's text piece by piece.
import { CiphermaxError } from '../../support/errors.js';
import type { Conversation } from '../../models/run/conversation.js';
import type { Message } from '../chat.js';

export interface SequenceStep<Past = Conversation> {
  readonly conversation: Past;
  /** Of the last token. */
  readonly logits: Float32Array;
}

/** Runs a prompt, or the tokens that follow `past`, which stays as it was. */
export type Advance<Past = Conversation> = (
  tokens: readonly number[],
  past?: Past,
  signal?: AbortSignal,
) => Promise<SequenceStep<Past>>;

export interface ChatTurn {
  /** For the turn's prompt, and for the tokens of its reply. */
  readonly advance: Advance;
  /** `chat` ends with the reply. */
  keep(chat: readonly Message[]): void;
  /** Call it however the turn has ended. */
  end(): void;
}

/** The cache after some tokens. */
interface Point {
  readonly tokens: readonly number[];
  readonly conversation: Conversation;
}

interface KeptPoint extends Point {
  /** The messages that a chat must start with to use it. */
  readonly said: readonly string[];
}

interface KeptChat {
  readonly user: string;
  /**
   * The latest first: after the reply; before it, in case its text gives other tokens than those that were generated;
   * and before the last question, for a chat that asks again. They share all but their last ciphertexts.
   */
  readonly points: readonly KeptPoint[];
}

interface RunningTurn {
  readonly prompt: readonly number[];
  readonly tokens: WeakMap<Conversation, readonly number[]>;
  readonly advance: Advance;
}

const MAX_CHATS = 8;
/** Of all chats but the latest, whose turn has just held as much. */
const MAX_EARLIER_BYTES = 1e9;

const startsWith = <T>(list: readonly T[], start: readonly T[]): boolean => start.every((item, i) => list[i] === item);

/** Programs often trim a reply. */
const textsOf = (messages: readonly Message[]): string[] =>
  messages.map(({ role, content }) => JSON.stringify([role, typeof content === 'string' ? content.trim() : content]));

export class Chats {
  /** The latest first. */
  private kept: KeptChat[] = [];
  private readonly running = new Set<RunningTurn>();

  /** `bytesOf` gives the memory that the cache of so many tokens takes here. */
  constructor(
    private readonly run: Advance,
    private readonly bytesOf: (tokens: number) => number,
  ) {}

  /** For a model that all calls share: tokens go to the turn that they belong to, if there is one. */
  readonly advance: Advance = (tokens, past, signal) => {
    const belongs = (turn: RunningTurn): boolean =>
      past ? turn.tokens.has(past) : turn.prompt.length === tokens.length && startsWith(tokens, turn.prompt);
    return ([...this.running].find(belongs)?.advance ?? this.run)(tokens, past, signal);
  };

  /** `prompt` has the tokens of `messages`. The turn uses only a cache that the same `user` left. */
  begin(messages: readonly Message[], prompt: readonly number[], user = ''): ChatTurn {
    const earlier = this.find(textsOf(messages), prompt, user);
    const known = new WeakMap<Conversation, readonly number[]>();
    let asked: Point | undefined;
    let answered: Point | undefined;

    const advance: Advance = async (added, past, signal) => {
      const from = past ? { tokens: known.get(past)!, conversation: past } : earlier?.point;
      const tokens = past ? [...from!.tokens, ...added] : added;
      try {
        const step = await this.run(tokens.slice(from?.tokens.length), from?.conversation, signal);
        known.set(step.conversation, tokens);
        answered = { tokens, conversation: step.conversation };
        if (!past) asked = answered;
        return step;
      } catch (error) {
        // The damage may be in the cache.
        if (error instanceof CiphermaxError && error.code === 'BAD_RESULT') this.forget(earlier?.chat);
        throw error;
      }
    };
    const turn = { prompt, tokens: known, advance };
    this.running.add(turn);
    return {
      advance,
      keep: (chat) => {
        if (!asked || !answered) return;
        const said = textsOf(chat);
        const points = [answered, asked].map((point) => ({ ...point, said }));
        this.forget(earlier?.chat);
        this.add({ user, points: earlier ? [...points, earlier.point] : points });
      },
      end: () => void this.running.delete(turn),
    };
  }

  clear(): void {
    this.kept = [];
  }

  private find(
    said: readonly string[],
    prompt: readonly number[],
    user: string,
  ): { chat: KeptChat; point: KeptPoint } | undefined {
    const leadsThere = (point: KeptPoint): boolean =>
      startsWith(said, point.said) && point.tokens.length < prompt.length && startsWith(prompt, point.tokens);
    return this.kept
      .filter((chat) => chat.user === user)
      .flatMap((chat) => chat.points.filter(leadsThere).map((point) => ({ chat, point })))
      .sort((a, b) => b.point.tokens.length - a.point.tokens.length)[0];
  }

  private forget(chat: KeptChat | undefined): void {
    this.kept = this.kept.filter((other) => other !== chat);
  }

  private add(latest: KeptChat): void {
    const sizeOf = ({ points }: KeptChat): number =>
      this.bytesOf(points[0].tokens.length) + (points.length - 1) * this.bytesOf(1);
    const earlier = this.kept.slice(0, MAX_CHATS - 1);
    while (earlier.reduce((total, chat) => total + sizeOf(chat), 0) > MAX_EARLIER_BYTES) earlier.pop();
    this.kept = [latest, ...earlier];
  }
}
