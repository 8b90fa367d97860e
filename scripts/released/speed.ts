// This build against the release at n16, with default flags. They take turns, so a machine that drifts treats both alike.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { median } from '../../bench/meter.js';
import { integerParser } from '../../cli/options.js';
import { Process } from '../queue/processes.js';
import { Build, current, outputOf } from './builds.js';
import type { Measured } from './measure.js';

const program = new Command('speed')
  .argument('<release>', 'a checkout of 27ac631 that is built')
  .argument('<folder>', 'for the keys of both builds, which take 15 GB')
  .option('--only <pattern>', 'a regular expression on the name of the work', '')
  .option('--turns <n>', 'for each build', integerParser('--turns', 1), 3)
  .option('--model <folder>', 'an ONNX export of stories260K, for the token')
  .parse();
const flags = program.opts<{ only: string; turns: number; model?: string }>();
const [released, folder] = [new Build(program.args[0]), resolve(program.args[1])];
const scores = join(folder, 'ten.csv');

async function layer(build: Build, ...more: string[]): Promise<Measured> {
  const { layerSeconds, runs } = JSON.parse(await build.run('bench llama128 --layers 3 --threads 1 --json', ...more));
  return {
    seconds: layerSeconds,
    bits: Math.min(...runs.slice(0, -1).map((run: { worstBits: number }) => run.worstBits)),
  };
}

async function measure({ root }: Build, ...args: string[]): Promise<Measured> {
  const script = fileURLToPath(new URL('./measure.js', import.meta.url));
  return JSON.parse(await outputOf(new Process(process.execPath, [script, root, ...args])));
}

/** The first run makes the keys, or brings them back into the system's file cache. */
async function tenScores(build: Build, width: number): Promise<Measured> {
  const run = (): Promise<string> => build.run(`softmax --range=0,${width}`, scores);
  await run();
  const start = performance.now();
  await run();
  return { seconds: (performance.now() - start) / 1000 };
}

const works: Record<string, ((build: Build) => Promise<Measured>) | undefined> = {
  'an unmasked layer': layer,
  'a causal layer': (build) => layer(build, '--causal'),
  'a bootstrap': (build) => measure(build, 'bootstrap'),
  ...Object.fromEntries([16, 32, 128].map((width) => [`ten scores in ${width}`, (b: Build) => tenScores(b, width)])),
  'a token': flags.model === undefined ? undefined : (build) => measure(build, 'token', resolve(flags.model!)),
};

mkdirSync(folder, { recursive: true });
writeFileSync(scores, '1,2,3,4,5,6,7,8,9,10\n');
for (const [name, work] of Object.entries(works)) {
  if (!work || !new RegExp(flags.only).test(name)) continue;
  const turns: Measured[][] = [];
  while (turns.length < flags.turns) {
    turns.push([]);
    for (const build of [released, current]) {
      process.env.CIPHERMAX_CACHE = join(folder, build === current ? 'current' : 'released');
      turns.at(-1)!.push(await work(build));
    }
  }
  const sides = [0, 1].map((side) => {
    const bits = Math.min(...turns.map((turn) => turn[side].bits ?? Infinity));
    return `${median(turns.map((turn) => turn[side].seconds)).toFixed(2)} s${bits < Infinity ? `, ${bits.toFixed(1)} bits` : ''}`;
  });
  const ratios = turns.map(([old, now]) => old.seconds / now.seconds);
  const each = ratios.map((ratio) => ratio.toFixed(2)).join(', ');
  console.log(`${name}: released ${sides[0]}; now ${sides[1]}; ${median(ratios).toFixed(2)} times as fast (${each})`);
}
