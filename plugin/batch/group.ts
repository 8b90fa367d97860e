// Generates for several prompts in the same ciphertexts. Each has a generation loop of the host to itself, and a step is
// sent once every loop that is still running has asked for it.
import { fillerToken } from '../../models/run/steps.js';
import { generateIds } from '../host.js';
import { hostModel } from '../tasks/host-model.js';
import type { Sequences } from '../tasks/sequences.js';

export interface Group {
  /** The public tokens that every prompt starts with. */
  readonly prefix: readonly number[];
  readonly prompts: readonly number[][];
  /** The host's settings for generation. */
  readonly config: object;
  onStep(index: number): void;
  /** `tokens` has the prompt and its continuation. */
  onEnd(index: number, tokens: number[]): Promise<void>;
}

interface Request {
  readonly tokens: readonly number[];
  resolve(logits: Float32Array): void;
  reject(error: unknown): void;
}

/** A step that fails ends all prompts that are still running. Rejects with its error, once all have stopped. */
export async function generateTogether(sequences: Sequences, group: Group): Promise<void> {
  const { prefix, prompts, config } = group;
  const { host, folder } = sequences.opened;
  const advanceAll = sequences.together(prefix);
  // A prompt that has ended keeps its place.
  const filler = [fillerToken(folder.config)];
  let requests = new Map<number, Request>();
  let running = prompts.length;

  function stepIfAllWait(): void {
    if (running === 0 || requests.size < running) return;
    const served = requests;
    requests = new Map();
    advanceAll(prompts.map((_, index) => served.get(index)?.tokens ?? filler)).then(
      (logits) => served.forEach(({ resolve }, index) => resolve(logits[index])),
      (error: unknown) => served.forEach(({ reject }) => reject(error)),
    );
  }

  async function generate(ids: number[], index: number): Promise<void> {
    const model = hostModel<{ length: number }>({
      ...sequences,
      async advance(tokens, past) {
        const logits = await new Promise<Float32Array>((resolve, reject) => {
          requests.set(index, { tokens: past ? tokens : tokens.slice(prefix.length), resolve, reject });
          stepIfAllWait();
        });
        group.onStep(index);
        return { logits, conversation: { length: (past?.length ?? 0) + tokens.length } };
      },
    });
    const tokens = await generateIds(host, model, ids, config).finally(() => {
      running--;
      stepIfAllWait();
    });
    await group.onEnd(index, tokens);
  }

  for (const outcome of await Promise.allSettled(prompts.map(generate)))
    if (outcome.status === 'rejected') throw outcome.reason;
}
