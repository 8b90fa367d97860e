import type { Command } from 'commander';
import type { ProgressDisplay } from './progress.js';

/** What the frame gives to every command. */
export interface CommandContext {
  /** Aborted by Ctrl-C or SIGTERM. */
  readonly signal: AbortSignal;
  /** Draws on standard error. Call `clear()` before printing a result. */
  readonly progress: ProgressDisplay;
  /** Sets how long the command may take to wind down after Ctrl-C, in place of 2 seconds. */
  setGracePeriod(seconds: number): void;
  /** For a server: as `setGracePeriod`, and a signal is the normal end, with no message and exit code 0. */
  runUntilStopped(graceSeconds: number): void;
}

/** The export of each file in commands/. A command fails by throwing, and the frame reports it. */
export type RegisterCommand = (program: Command, context: CommandContext) => void;

/** Adds a subcommand. `usage` is its name and arguments, and each example is what follows `ciphermax`. */
export function addCommand(
  program: Command,
  usage: string,
  description: string,
  examples: readonly [string, ...string[]],
): Command {
  const lines = examples.map((example) => `  ${program.name()} ${example}`);
  return program
    .command(usage)
    .description(description)
    .addHelpText('after', `\n${lines.length > 1 ? 'Examples' : 'Example'}:\n${lines.join('\n')}`);
}
