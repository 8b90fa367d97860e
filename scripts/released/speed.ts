// This build against a release at n16, with default flags. They take turns, so a machine that drifts treats both alike.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import type { KernelsReport } from '../../bench/kernels.js';
import { median } from '../../bench/meter.js';
import type { ModelReport, ModelWorkload } from '../../bench/model.js';
import { integerParser } from '../../cli/options.js';
import { formatBytes } from '../../support/memory.js';
import { Process } from '../queue/processes.js';
import { Build, current, outputOf } from './builds.js';

interface Measured {
  readonly seconds: number;
  readonly bits?: number;
  /** Of a whole model. */
  readonly report?: ModelReport;
}

interface Flags extends Pick<ModelWorkload, 'promptTokens' | 'publicTokens' | 'furtherTokens'> {
  readonly only: string;
  readonly turns: number;
  readonly model?: string;
  readonly onnx?: string;
}

const program = new Command('speed')
  .argument('<release>', 'a checkout of 9a8a46e that is built')
  .argument('<folder>', 'for the keys of both builds')
  .option('--only <pattern>', 'a regular expression on the name of the work', '')
  .option('--turns <n>', 'for each build', integerParser('--turns', 1), 3)
  .option('--model <folder>', "for a whole model: in safetensors, or the release's server half, which is calibrated")
  .option('--prompt-tokens <n>', 'of that model', integerParser('--prompt-tokens', 1), 5)
  .option('--public-tokens <n>', 'of that prompt', integerParser('--public-tokens', 1))
  .option('--further-tokens <n>', 'after that prompt', integerParser('--further-tokens', 1), 3)
  .option('--onnx <folder>', 'an ONNX export of it, for the token with encrypted softmaxes')
  .parse();
const flags = program.opts<Flags>();
const released = new Build(program.args[0]);
const folder = resolve(program.args[1]);
const scores = join(folder, 'ten.csv');

async function layer(build: Build, ...more: string[]): Promise<Measured> {
  const { layerSeconds, runs } = JSON.parse(await build.run('bench llama128 --layers 3 --threads 1 --json', ...more));
  return {
    seconds: layerSeconds,
    bits: Math.min(...runs.slice(0, -1).map((run: { worstBits: number }) => run.worstBits)),
  };
}

async function bootstrap(build: Build): Promise<Measured> {
  const { backEnds }: KernelsReport = JSON.parse(await build.run('bench kernels --json'));
  const { seconds, worstBits } = backEnds[0].bootstrap;
  return { seconds, bits: worstBits };
}

async function softmaxToken({ root }: Build, model: string): Promise<Measured> {
  const script = fileURLToPath(new URL('./softmax-token.js', import.meta.url));
  return { seconds: Number(await outputOf(new Process(process.execPath, [script, root, model]))) };
}

/** The median of the tokens after the prompt. The bits are those of the worst logit. */
async function modelToken(build: Build, model: string): Promise<Measured> {
  const keys = join(process.env.CIPHERMAX_CACHE!, 'keys');
  const { promptTokens, publicTokens, furtherTokens } = flags;
  const prefix = publicTokens ? ` --public-tokens ${publicTokens}` : '';
  const line = `bench model --prompt-tokens ${promptTokens}${prefix} --further-tokens ${furtherTokens} --json`;
  const report: ModelReport = JSON.parse(await build.run(line, '--model', model, '--keys', keys));
  const steps = [report.prompt, ...report.further];
  const bits = -Math.log2(Math.max(...steps.map((step) => step.worstLogitError!)));
  return { seconds: report.tokenSeconds, bits, report };
}

function describeModel({ prompt, further, peakResidentBytes, keyBytes }: ModelReport): string {
  const bootstraps = `${prompt.bootstraps} bootstraps for the prompt and ${further[0].bootstraps} for a token`;
  return `${bootstraps}, ${formatBytes(peakResidentBytes)} of memory, ${formatBytes(keyBytes)} of keys`;
}

/** Each turn has the release's result, and then this build's. */
function compare(turns: readonly Measured[][]): string {
  const sides = [0, 1].map((side) => {
    const bits = Math.min(...turns.map((turn) => turn[side].bits ?? Infinity));
    const seconds = median(turns.map((turn) => turn[side].seconds));
    return `${seconds.toFixed(2)} s${bits < Infinity ? `, ${bits.toFixed(1)} bits` : ''}`;
  });
  const ratios = turns.map(([old, now]) => now.seconds / old.seconds);
  const each = ratios.map((ratio) => ratio.toFixed(2)).join(', ');
  return `released ${sides[0]}; now ${sides[1]}; ${median(ratios).toFixed(2)} times as long (${each})`;
}

/** The first run makes the keys, or brings them back into the system's file cache. */
async function tenScores(build: Build, width: number): Promise<Measured> {
  const run = (): Promise<string> => build.run(`softmax --range=0,${width}`, scores);
  await run();
  const start = performance.now();
  await run();
  return { seconds: (performance.now() - start) / 1000 };
}

const works: Record<string, (build: Build) => Promise<Measured>> = {
  'an unmasked layer': layer,
  'a causal layer': (build) => layer(build, '--causal'),
  'a bootstrap': bootstrap,
  ...Object.fromEntries([16, 32, 128].map((width) => [`ten scores in ${width}`, (b: Build) => tenScores(b, width)])),
  ...(flags.onnx && { 'a token with encrypted softmaxes': (b: Build) => softmaxToken(b, resolve(flags.onnx!)) }),
  ...(flags.model && { 'a token of a whole model': (b: Build) => modelToken(b, resolve(flags.model!)) }),
};

const chosen = Object.entries(works).filter(([name]) => new RegExp(flags.only).test(name));
if (chosen.length === 0) program.error(`--only matches none of: ${Object.keys(works).join('; ')}.`);
mkdirSync(folder, { recursive: true });
writeFileSync(scores, '1,2,3,4,5,6,7,8,9,10\n');
for (const [name, work] of chosen) {
  const turns: Measured[][] = [];
  while (turns.length < flags.turns) {
    turns.push([]);
    for (const build of [released, current]) {
      process.env.CIPHERMAX_CACHE = join(folder, build === current ? 'current' : 'released');
      turns.at(-1)!.push(await work(build));
    }
  }
  console.log(`${name}: ${compare(turns)}`);
  const [old, now] = turns.at(-1)!.map(({ report }) => report);
  if (!old || !now) continue;
  const prompts = turns.map((turn) => turn.map(({ report }) => ({ seconds: report!.prompt.seconds })));
  console.log(`  its prompt: ${compare(prompts)}`);
  console.log(`  released: ${describeModel(old)}\n  now: ${describeModel(now)}`);
}
