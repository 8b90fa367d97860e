// Trains the demo model on one core. models/demo/README.md has the command and the text.
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { program } from 'commander';
import { storeFile } from '../../support/output-file.js';
import type { Checkpoint } from './checkpoint.js';
import { initialWeights, predictWindow, type DemoShape, type DemoWeights } from './llama.js';
import { AdamW } from './optimizer.js';
import { encode, learnVocabulary, START_TOKEN, type Vocabulary } from './vocabulary.js';

const SHAPE: DemoShape = {
  vocabulary: 512,
  layers: 2,
  heads: 4,
  keyValueHeads: 2,
  headSize: 16,
  feedForward: 192,
  context: 128,
};
const SEED = 'ciphermax';
const STEPS = 3000;
const WARM_UP_STEPS = 100;
const WINDOWS_PER_STEP = 4;
const PEAK_RATE = 6e-3;
const WEIGHT_DECAY = 0.2;
/** A narrow range of attention scores takes fewer encrypted rounds, so large scores cost a little. */
const SCORE_PENALTY = 2e-4;
const HOLD_OUT_EVERY = 12;

function seededRandom(seed: string): () => number {
  let counter = 0;
  return () => createHash('sha256').update(`${seed} ${counter++}`).digest().readUInt32LE() / 2 ** 32;
}

/** One story a line, with the quotation marks that people type. */
function readStories(path: string): string[] {
  return readFileSync(path, 'utf8')
    .replace(/[‘’]/g, "'")
    .replace(/[“”]/g, '"')
    .split('\n')
    .map((line) => line.replace(/\s+/g, ' ').trim())
    .filter(Boolean);
}

/** One window from each sentence on. Like a prompt, it opens with the start token. */
function sentenceWindows(vocabulary: Vocabulary, stories: readonly string[]): number[][] {
  const text = stories.join(' ');
  const sentences = text.split(/(?<=[.!?]['"]?) (?=['"]?[A-Z])/);
  const tokens = encode(vocabulary, text);
  const windows: number[][] = [];
  let start = 0;
  for (const sentence of sentences) {
    if (start + SHAPE.context > tokens.length) break;
    windows.push([START_TOKEN, ...tokens.slice(start, start + SHAPE.context)]);
    start += encode(vocabulary, sentence).length;
  }
  return windows;
}

function meanLoss(weights: DemoWeights, windows: readonly number[][]): number {
  return windows.reduce((sum, window) => sum + predictWindow(SHAPE, weights, window).loss, 0) / windows.length;
}

/** The learning rate rises in a line to its peak, and falls in a line to zero. */
function fit(weights: DemoWeights, windows: readonly number[][], random: () => number): void {
  const optimizer = new AdamW(weights, WEIGHT_DECAY);
  let recentLoss = 0;
  for (let step = 1; step <= STEPS; step++) {
    for (let i = 0; i < WINDOWS_PER_STEP; i++) {
      const tape = predictWindow(SHAPE, weights, windows[Math.floor(random() * windows.length)], SCORE_PENALTY);
      tape.backward();
      recentLoss += tape.loss / WINDOWS_PER_STEP;
    }
    optimizer.step(PEAK_RATE * Math.min(step / WARM_UP_STEPS, (STEPS + 1 - step) / (STEPS - WARM_UP_STEPS)));
    if (step % 100 === 0) {
      console.log(`step ${step} of ${STEPS}: training loss ${(recentLoss / 100).toFixed(3)}`);
      recentLoss = 0;
    }
  }
}

function train(textPath: string, checkpointPath: string): void {
  const stories = readStories(textPath);
  const isHeldOut = (index: number): boolean => (index + 1) % HOLD_OUT_EVERY === 0;
  const seen = stories.filter((_, index) => !isHeldOut(index));
  const unseen = stories.filter((_, index) => isHeldOut(index));
  const vocabulary = learnVocabulary(seen.join(' '), SHAPE.vocabulary);
  const training = sentenceWindows(vocabulary, seen);
  const heldOut = sentenceWindows(vocabulary, unseen);
  if (training.length === 0 || heldOut.length === 0) {
    program.error(`The text is too short: give ${HOLD_OUT_EVERY} stories or more, each of some paragraphs.`);
  }
  console.log(`${seen.length} stories to learn from, ${unseen.length} held out`);

  const random = seededRandom(SEED);
  const weights = initialWeights(SHAPE, random);
  fit(weights, training, random);
  console.log(`held-out loss ${meanLoss(weights, heldOut).toFixed(3)} nats a token over ${heldOut.length} windows`);

  const saved = Object.entries(weights).map(([name, { rows, columns, values }]) => [
    name,
    { rows, columns, values: [...values] },
  ]);
  const checkpoint: Checkpoint = { shape: SHAPE, vocabulary, weights: Object.fromEntries(saved) };
  storeFile(checkpointPath, JSON.stringify(checkpoint), { flush: true });
}

program
  .argument('<text>', 'UTF-8 text, one story a line')
  .argument('<checkpoint>', 'the JSON file to write')
  .action(train)
  .parse();
