// Each command. Every call is a process of its own, so a warm one finds only what is on the disk.
import { startCli } from '../queue/processes.js';
import { DIM, fileOf, newPath, RANGE, rowCount, rowsOf, textOf, textsOf, type Case, type Setting } from './case.js';

export async function runCommand(args: readonly string[]): Promise<void> {
  const command = startCli(args);
  if ((await command.ended) !== 0) throw new Error(`${args[0]} failed: ${command.stderr}`);
}

export const flagsOf = ({ params, threads }: Setting): string[] => [
  `--params=${params}`,
  ...(threads ? [`--threads=${threads}`] : []),
];

const RANGE_FLAG = `--range=${RANGE}`;
const WHOLE = '--encrypt=model';

const command =
  (argsOf: (setting: Setting, size: number) => string[]): Case =>
  (setting) =>
  (size) =>
    runCommand(argsOf(setting, size));

const shapeOf = (size: number): string[] => [`--rows=${rowCount(size)}`, `--dim=${DIM}`, RANGE_FLAG];
const scoreFile = (setting: Setting, size: number): string => fileOf(setting, '.csv', rowsOf(size).join('\n'));
const textFile = (setting: Setting, size: number): string => fileOf(setting, '.txt', textOf(size));

export const generating = (setting: Setting, size: number, model = setting.decoder): string[] => [
  ...['generate', textOf(size), '--max-new-tokens=2', `--model=${model}`],
  ...flagsOf(setting),
];

export const encoding = (setting: Setting, size: number, name: string, model = setting.encoder): string[] => [
  ...[name, ...textsOf(size), `--model=${model}`],
  ...flagsOf(setting),
];

const batching = (setting: Setting, size: number, model: string): string[] => [
  ...['batch', fileOf(setting, '.txt', textsOf(size).join('\n')), `--out=${newPath(setting)}`, `--model=${model}`],
  ...flagsOf(setting),
];

const throughFiles: Case = (setting) => async (size) => {
  const params = `--params=${setting.params}`;
  const scores = newPath(setting);
  const result = newPath(setting);
  await runCommand(['keygen', ...shapeOf(size), params]);
  await runCommand(['encrypt', scoreFile(setting, size), RANGE_FLAG, `--out=${scores}`, params]);
  await runCommand(['eval', scores, `--out=${result}`]);
  await runCommand(['decrypt', result]);
};

export const COMMAND_CASES: Record<string, Case> = {
  'command help': command(() => ['--help']),
  'command keys': command(() => ['keys']),
  'command doctor': command(() => ['doctor']),
  'command plan': command((s, size) => ['plan', ...shapeOf(size), `--params=${s.params}`]),
  'command estimate': command((s, size) => [
    'estimate',
    `--model=${s.decoder}`,
    `--prompt-tokens=${8 * size}`,
    '--new-tokens=2',
    ...flagsOf(s),
  ]),
  'command softmax': command((s, size) => ['softmax', scoreFile(s, size), RANGE_FLAG, ...flagsOf(s)]),
  'command keygen, encrypt, eval, decrypt': throughFiles,
  'command calibrate': command((s, size) => ['calibrate', textFile(s, 10 * size), `--model=${s.decoder}`]),
  'command compile': command((s, size) => [
    ...['compile', textFile(s, 10 * size), '--built-in', `--model=${s.decoder}`],
    ...[`--out=${newPath(s)}`, `--params=${s.params}`],
  ]),
  'command generate softmax': command(generating),
  'command generate model': command((s, size) => [...generating(s, size), WHOLE]),
  'command generate simulated': command((s, size) => [...generating(s, size), WHOLE, '--simulate']),
  'command fidelity': command((s, size) => ['fidelity', textFile(s, size), `--model=${s.decoder}`, ...flagsOf(s)]),
  'command batch softmax': command((s, size) => [...batching(s, size, s.decoder), '--max-new-tokens=1']),
  'command batch model': command((s, size) => [...batching(s, size, s.decoder), '--max-new-tokens=1', WHOLE]),
  'command batch embed': command((s, size) => [...batching(s, size, s.encoder), '--task=embed']),
  'command embed': command((s, size) => encoding(s, size, 'embed')),
  'command classify': command((s, size) => encoding(s, size, 'classify', s.classifier)),
};
