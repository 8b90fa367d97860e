import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { Command, CommanderError } from 'commander';
import { CiphermaxError, isBadInput } from '../support/errors.js';
import { explainPathError } from '../support/file-errors.js';
import { PACKAGE_ROOT } from '../support/paths.js';
import type { CommandContext, RegisterCommand } from './command.js';
import { ProgressDisplay } from './progress.js';

const EXIT = { failed: 1, badInput: 2 } as const;
const SIGNAL_EXITS = { SIGINT: 130, SIGTERM: 143 } as const;
/** npm and npx pass on a Ctrl-C that the terminal has already delivered, so one key press can arrive twice. */
const ECHO_MS = 500;

/** Runs the command that the process's arguments name, and sets the exit code. */
export async function runCommandLine(commands: readonly RegisterCommand[]): Promise<void> {
  const progress = new ProgressDisplay(process.stderr);
  const { exitCode: interruptedCode, ...interrupts } = watchInterrupts(progress);
  const context: CommandContext = { progress, ...interrupts };
  const fail = (error: unknown): number => {
    progress.clear();
    const path = (error as NodeJS.ErrnoException | undefined)?.path;
    return interruptedCode() ?? reportFailure(path ? explainPathError(error, 'use', path) : error);
  };
  process.on('uncaughtException', (error) => process.exit(fail(error)));
  // A reader that has seen enough, such as `head`, closes the pipe. That is no failure.
  process.stdout.on('error', (error: NodeJS.ErrnoException) =>
    process.exit(error.code === 'EPIPE' ? 0 : fail(explainPathError(error, 'write', 'standard output'))),
  );
  process.stderr.on('error', () => {});

  try {
    const program = createProgram();
    for (const register of commands) register(program, context);
    await program.parseAsync();
    progress.clear();
  } catch (error) {
    process.exitCode = fail(error);
  }
  if (context.signal.aborted) process.exit(interruptedCode());
}

function createProgram(): Command {
  const { version, description } = JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package.json'), 'utf8'));
  return new Command('ciphermax')
    .description(description)
    .version(version, '-V, --version', 'print the version')
    .helpOption('-h, --help', 'print this help')
    .helpCommand('help [command]', "print a command's options and an example")
    .showHelpAfterError('Add --help for the usage.')
    .configureOutput({ outputError: (message, write) => write(hidePasswords(message)) })
    .hook('preAction', (_, command) => letHeapGrow(command))
    .exitOverride();
}

/**
 * V8 counts the buffers of a socket towards its next full collection, which in a small heap is due every 30 MB. That is
 * a quarter of the work of sending keys. So these processes keep to V8's own largest factor, which is four.
 */
function letHeapGrow(command: Command): void {
  const { redis, server } = command.opts();
  if (redis || server || ['serve', 'worker'].includes(command.name())) setFlagsFromString('--heap-growing-percent=300');
}

interface Interrupts extends Omit<CommandContext, 'progress'> {
  /** Undefined until a signal has come. */
  exitCode(): number | undefined;
}

function watchInterrupts(progress: ProgressDisplay): Interrupts {
  const controller = new AbortController();
  let graceSeconds = 2;
  let isServer = false;
  let first: { readonly at: number; readonly code: number } | undefined;
  for (const [name, code] of Object.entries(SIGNAL_EXITS)) {
    process.on(name, () => {
      if (first) {
        if (performance.now() - first.at > ECHO_MS) process.exit(code);
        return;
      }
      first = { at: performance.now(), code };
      if (!isServer) progress.print('Interrupted.');
      controller.abort();
      setTimeout(() => process.exit(code), graceSeconds * 1000);
    });
  }
  return {
    signal: controller.signal,
    setGracePeriod: (seconds) => void (graceSeconds = seconds),
    runUntilStopped: (seconds) => {
      graceSeconds = seconds;
      isServer = true;
    },
    exitCode: () => first && (isServer ? 0 : first.code),
  };
}

/** Prints the failure and returns its exit code. Only a fault of the program gets a stack trace. */
function reportFailure(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.badInput;
  const isFault = error instanceof Error && !(error instanceof CiphermaxError) && !('syscall' in error);
  const text = error instanceof Error ? (isFault && error.stack) || error.message : String(error);
  process.stderr.write(`error: ${hidePasswords(text)}\n`);
  return isBadInput(error) ? EXIT.badInput : EXIT.failed;
}

/** A mistyped flag is echoed with its value, which can be a Redis URL. */
function hidePasswords(text: string): string {
  return text.replace(/:\/\/[^\s/:@]*:\S*@/g, '://***@');
}
