// Which of the hosts' tasks a model does.
import { headOf, isEncoder } from '../../models/blocks/encoder.js';
import type { ModelConfig } from '../../models/files/config.js';
import { CiphermaxError } from '../../support/errors.js';

export const CLASSIFYING = ['text-classification', 'token-classification'] as const;
export type EncoderTask = 'feature-extraction' | (typeof CLASSIFYING)[number];
export type Task = EncoderTask | 'text-generation';

/** Each task's other name in the hosts, the end of the names of its model classes, and its command. */
export const TASKS: Readonly<Record<Task, { alias?: string; classes: RegExp; command: string }>> = {
  'text-generation': { classes: /(ForCausalLM|LMHeadModel)$/, command: 'generate' },
  'text-classification': { alias: 'sentiment-analysis', classes: /ForSequenceClassification$/, command: 'classify' },
  'token-classification': { alias: 'ner', classes: /ForTokenClassification$/, command: 'classify' },
  'feature-extraction': { alias: 'embeddings', classes: /^(?!.*For[A-Z]).*Model$/, command: 'embed' },
};

const findTask = (matches: (task: Task) => boolean): Task | undefined => (Object.keys(TASKS) as Task[]).find(matches);

export const taskNamed = (name: string): Task | undefined =>
  findTask((task) => name === task || name === (TASKS[task].alias ?? task));

export const taskOfClass = (name: string): Task | undefined => findTask((task) => TASKS[task].classes.test(name));

const TASK_OF_HEAD = {
  states: 'feature-extraction',
  sequence: 'text-classification',
  tokens: 'token-classification',
} as const;

export const taskOf = (config: ModelConfig): Task =>
  isEncoder(config) ? TASK_OF_HEAD[headOf(config)] : 'text-generation';

/** The one of `tasks` that the model does. Any encoder gives features, whatever its head. */
export function requireTask<T extends Task>(name: string, config: ModelConfig, tasks: readonly T[]): T {
  const own = taskOf(config);
  const task = tasks.find((each) => each === own || (each === 'feature-extraction' && isEncoder(config)));
  if (task) return task;
  const cause = `${name} is a ${config.architecture}, whose task is ${own}, not ${tasks.join(' or ')}`;
  const remedy = `Use pipeline('${own}', ...) or \`ciphermax ${TASKS[own].command}\`, or choose another model.`;
  throw new CiphermaxError('UNSUPPORTED_MODEL', `${cause}. ${remedy}`);
}
