// Loads no host, since version 3 cannot share a process with version 4.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Conversation } from '../../../models/run/conversation.js';
import { plainDecoder } from '../../../models/run/plain.js';
import { checkpointOf } from '../../../models/files/weights.js';
import type { OpenDecoder } from '../../../plugin/tasks/sequences.js';
import { hookWholeModels } from '../../../plugin/tasks/transformers.js';

/** A template with a system message of its own, for the random models' tokenizer. */
export const CHAT_TEMPLATE =
  "{{ bos_token }}{% if messages[0]['role'] != 'system' %}system:be kind\n{% endif %}" +
  "{% for m in messages %}{{ m['role'] }}:{{ m['content'] }}\n{% endfor %}{% if add_generation_prompt %}bot:{% endif %}";

/** The float model in the engine's place. It keeps what a worker would see in the clear, and what it would not. */
export function testEngine() {
  const engine = {
    opened: 0,
    closed: 0,
    prefixes: [] as number[][],
    advances: [] as number[][],
    /** The number of tokens of each sequence, in each step that several shared. */
    shared: [] as number[][],
    /** Runs before each step. */
    before: async (tokens: readonly number[]): Promise<unknown> => tokens,
    open: (async (_client, served) => {
      engine.opened++;
      const { config, weights } = checkpointOf(served!.files);
      const plain = plainDecoder(config, weights);
      const watch = (conversation: Conversation): Conversation => ({
        get length() {
          return conversation.length;
        },
        fork: () => watch(conversation.fork()),
        async advance(tokens, listeners) {
          engine.advances.push([...tokens]);
          await engine.before(tokens);
          return conversation.advance(tokens, listeners);
        },
      });
      return {
        ...plain,
        converse: (prefix = []) => (engine.prefixes.push([...prefix]), watch(plain.converse(prefix))),
        converseTogether(prefix = []) {
          engine.prefixes.push([...prefix]);
          const batch = plain.converseTogether(prefix);
          return {
            async advance(lists, listeners) {
              engine.shared.push(lists.map(({ length }) => length));
              await engine.before(lists.flat());
              return batch.advance(lists, listeners);
            },
          };
        },
        close: async () => void engine.closed++,
      };
    }) as OpenDecoder,
  };
  return engine;
}

export async function loadGenerator({ stock }, folder: string, options = {}) {
  const engine = testEngine();
  const hooked = hookWholeModels(stock, engine.open, { simulate: true, ...options });
  return { generate: await hooked.pipeline('text-generation', folder), engine, hooked };
}

export function editJson(folder: string, file: string, fields: object) {
  const path = join(folder, file);
  writeFileSync(path, JSON.stringify({ ...(existsSync(path) && JSON.parse(readFileSync(path, 'utf8'))), ...fields }));
  return folder;
}
