// Times every feature through every interface, beside the time that all its processes spend in the addon's operations:
//   node dist/scripts/interfaces/time.js [--only REGEX] [--runs cold,warm,large] [--params n16] [--threads N]
//     [--decoder FOLDER] [--encoder FOLDER] [--classifier FOLDER] [--list]
// A cold run has no keys and no cache. A warm one follows it, and a large one then has ten times the input.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { integerParser } from '../../cli/options.js';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { compileModel } from '../queue/processes.js';
import type { Case, Setting } from './case.js';
import { COMMAND_CASES } from './commands.js';
import { LIBRARY_CASES } from './library.js';
import { costOf, LOG_VARIABLE } from './meter.js';
import { SERVER_CASES } from './servers.js';

const SIZES: Record<string, number> = { cold: 1, warm: 1, large: 10 };
const FIXTURES = join(PACKAGE_ROOT, 'test', 'fixtures', 'pipelines');
const NAME_WIDTH = 40;
const CELL_WIDTH = 12;

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '' },
    runs: { type: 'string', default: Object.keys(SIZES).join() },
    params: { type: 'string', default: 'n16' },
    threads: { type: 'string' },
    decoder: { type: 'string', default: DEMO_MODEL_FOLDER },
    encoder: { type: 'string', default: join(FIXTURES, 'bare') },
    classifier: { type: 'string', default: join(FIXTURES, 'labels') },
    list: { type: 'boolean' },
  },
});
const runs = flags.runs.split(',');
if (!runs.every((run) => run in SIZES)) throw new Error(`--runs takes some of ${Object.keys(SIZES)}.`);
const allCases = Object.entries({ ...LIBRARY_CASES, ...COMMAND_CASES, ...SERVER_CASES });
const cases = allCases.filter(([name]) => new RegExp(flags.only).test(name));
if (flags.list || cases.length === 0) {
  console.log(allCases.map(([name]) => name).join('\n'));
  process.exit(flags.list ? 0 : 2);
}

const root = mkdtempSync(join(tmpdir(), 'ciphermax-times-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));
const timedAddon = new URL('timed-addon.js', import.meta.url);
process.env[LOG_VARIABLE] = join(root, 'log');
process.env.CIPHERMAX_ADDON = fileURLToPath(timedAddon);
process.env.NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --import=${timedAddon}`;
writeFileSync(process.env[LOG_VARIABLE], '');

const halves = new Map<string, string>();
async function compiled(model: string): Promise<string> {
  if (!halves.has(model)) {
    const out = join(root, `model-${halves.size}`);
    await compileModel(out, [`--model=${model}`, `--params=${flags.params}`]);
    halves.set(model, out);
  }
  return halves.get(model)!;
}

function print(name: string, cells: readonly string[]): void {
  console.log(name.padEnd(NAME_WIDTH) + cells.map((cell) => cell.padStart(CELL_WIDTH)).join(''));
}

async function timeCase(name: string, prepare: Case): Promise<void> {
  const folder = join(root, 'case');
  mkdirSync(folder);
  process.env.CIPHERMAX_CACHE = join(folder, 'cache');
  const closers: (() => unknown)[] = [];
  const setting: Setting = {
    params: flags.params,
    threads: flags.threads === undefined ? undefined : integerParser('--threads', 1)(flags.threads),
    decoder: resolve(flags.decoder),
    encoder: resolve(flags.encoder),
    classifier: resolve(flags.classifier),
    compiled,
    folder,
    onEnd: (close) => closers.unshift(close),
  };
  try {
    const call = await prepare(setting);
    for (const run of runs) {
      const { seconds, operations, cpu, peakBytes } = await costOf(() => call(SIZES[run]));
      const ratio = operations > seconds / 100 ? (seconds / operations).toFixed(1) : '-';
      print(name, [
        run,
        seconds.toFixed(2),
        operations.toFixed(2),
        ratio,
        cpu.toFixed(2),
        (peakBytes / 1e9).toFixed(2),
      ]);
    }
  } finally {
    for (const close of closers) await close();
    rmSync(folder, { recursive: true });
  }
}

print('', ['run', 'seconds', 'operations', 'ratio', 'CPU seconds', 'peak GB']);
for (const [name, prepare] of cases) {
  await timeCase(name, prepare).catch((error: Error) => {
    console.log(`${name} failed: ${error.message}`);
    process.exitCode = 1;
  });
}
