import type { Command } from 'commander';
import type { Answer, Label } from '../../plugin/tasks/encoders/answers.js';
import { addCommand, type CommandContext } from '../command.js';
import { addEncoderOptions, type EncoderFlags, printAnswers } from '../encoder.js';

interface Flags extends EncoderFlags {
  readonly query?: string;
}

export function registerClassify(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'classify', 'label texts, or the names in them, wholly encrypted', [
    'classify "A warm and funny film." --model distilbert/distilbert-base-uncased-finetuned-sst-2-english',
    'classify "Maria works for Siemens in Munich." --model dslim/bert-base-NER',
    'classify --query "how tall is a giraffe" "Five metres." "It is brown." --model cross-encoder/ms-marco-MiniLM-L6-v2',
  ])
    .argument('<text...>', 'each gets a line with its label and score, or with its entities')
    .option('--query <text>', 'make each text the second of a pair that starts with this one, as a reranker wants');
  addEncoderOptions(command).action((texts: string[], flags: Flags) => {
    const { query } = flags;
    const inputs = texts.map((text) => (query === undefined ? { text } : { text: query, pair: text }));
    return printAnswers('classify', inputs, flags, context, {
      line: describe,
      comparison(results, { plainResults, worstError }) {
        const same = results.every((answer, i) => labelsOf(answer) === labelsOf(plainResults[i]));
        return `The plain model's labels ${same ? 'are the same' : 'differ'}. Worst logit error: ${worstError.toPrecision(2)}`;
      },
    });
  });
}

function describe(answer: Answer): string {
  if (!('entities' in answer)) return `${(answer as Label).label} ${(answer as Label).score.toPrecision(4)}`;
  const found = answer.entities.map(
    ({ entity_group, word, score }) => `${entity_group} ${JSON.stringify(word)} ${score.toPrecision(4)}`,
  );
  return found.join(', ') || 'no entities';
}

function labelsOf(answer: Answer): string {
  if (!('entities' in answer)) return (answer as Label).label;
  return JSON.stringify(answer.entities.map(({ entity_group, start, end }) => [entity_group, start, end]));
}
