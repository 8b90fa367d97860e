import type { Command } from 'commander';
import { addCommand, type CommandContext } from '../command.js';
import { addEncoderOptions, type EncoderFlags, printAnswers } from '../encoder.js';

export function registerEmbed(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'embed', "turn texts into vectors, with the whole encoder's work encrypted", [
    'embed "Rent is due on the first." --model sentence-transformers/all-MiniLM-L6-v2',
    'embed "one text" "another" --model ./my-model --compare --json',
  ]).argument('<text...>', 'each gets a line with its vector, as a JSON array');
  addEncoderOptions(command).action((texts: string[], flags: EncoderFlags) =>
    printAnswers(
      'embed',
      texts.map((text) => ({ text })),
      flags,
      context,
      {
        line: (answer) => JSON.stringify((answer as { embedding: number[] }).embedding),
        comparison: (_, { worstCosine, worstError }) =>
          `Worst cosine with the plain model: ${worstCosine.toFixed(6)}. Worst error: ${worstError.toPrecision(2)}`,
      },
    ),
  );
}
