import type { Command } from 'commander';
import { openSoftmaxService } from '../../service.js';
import { addCommand, type CommandContext } from '../command.js';
import { addSharedOptions, type SharedFlags, softmaxOptions } from '../options.js';
import { checkOutput } from '../../support/output-file.js';
import { addReadOptions, type ReadFlags } from '../scores/flags.js';
import { loadScores } from '../scores/read.js';
import { writeRows } from '../scores/write.js';
import { addCircuitOptions, type CircuitFlags } from '../shape.js';

interface Flags extends SharedFlags, CircuitFlags, ReadFlags {
  readonly out?: string;
}

export function registerSoftmax(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'softmax', 'compute the softmax of each row of a file under encryption', [
    'softmax scores.csv --range=-128,0',
    'softmax scores.npy --range=-32,32 --causal --out probabilities.json',
  ]).argument(
    '<file>',
    'rows of scores as a table of text, JSON, a printed array, .npy, .npz or .safetensors; - is standard input',
  );
  addCircuitOptions(command).option('--out <file>', 'write the JSON array of rows there instead of to standard output');
  addReadOptions(command);
  addSharedOptions(command).action((file: string, flags: Flags) => runSoftmax(file, flags, context));
}

async function runSoftmax(file: string, flags: Flags, context: CommandContext): Promise<void> {
  const { range, algorithm, bits, out } = flags;
  const { signal, progress } = context;
  await checkOutput(out);
  const table = await loadScores(file, { ...flags, signal, warn: progress.warn });

  const service = await openSoftmaxService(softmaxOptions(flags, context));
  try {
    const { scores, rows, dim } = table;
    const { probabilities } = await service.run({ scores, rows, dim, range, algorithm, bits, signal });
    progress.clear();
    await writeRows(out, probabilities, table, signal);
  } finally {
    await service.close();
  }
}
