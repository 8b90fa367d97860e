// Times what splitting adds to a forward pass: the plugin with a plain softmax, against the stock host.
import { Command } from 'commander';
import { plainSoftmax } from '../../attention/softmax/reference.js';
import type { SoftmaxService } from '../../attention/service/service.js';
import { forwardIds, generateIds, type HostModel } from '../../plugin/host.js';
import { median } from '../../bench/meter.js';
import { exactService, listCases, loadCase } from './cases.js';

const ROUNDS = 9;

const program = new Command('overhead')
  .argument('<folder>', 'where export.py wrote its models')
  .option('--only <pattern>', 'a regular expression on model:host:dtype', 'smollm2.*:huggingface:fp32')
  .parse();

// The stand-in softmax is JavaScript and no part of splitting, so its time is taken off, and it makes no garbage.
let softmaxMs = 0;
const room = new Float64Array(2 ** 20);
const timedService: SoftmaxService = {
  ...exactService,
  async run({ scores, dim }) {
    const start = performance.now();
    const result = { probabilities: plainSoftmax(scores, dim, room.subarray(0, scores.length)), bootstraps: 0 };
    softmaxMs += performance.now() - start;
    return result;
  },
};

for (const entry of listCases(program.args[0], program.opts().only).filter(({ missing }) => !missing)) {
  const { host, loadPlain, split } = await loadCase(entry, async () => timedService);
  const plain = await loadPlain();

  const ids = Array.from({ length: 128 }, (_, i) => 100 + 3 * i);
  const steps = { max_new_tokens: 16, do_sample: false, eos_token_id: null };
  const workloads: Record<string, (model: HostModel) => Promise<unknown>> = {
    'forward pass over 32 tokens': (model) => forwardIds(host, model, ids.slice(0, 32)),
    'forward pass over 128 tokens': (model) => forwardIds(host, model, ids),
    'forward pass over 1 token': (model) => forwardIds(host, model, ids.slice(0, 1)),
    '16 steps of generation': (model) => generateIds(host, model, ids.slice(0, 4), steps),
  };
  for (const [name, run] of Object.entries(workloads)) {
    const times: [number[], number[]] = [[], []];
    // The two take turns, so that a drift in the machine's speed hits both.
    for (let round = 0; round < ROUNDS; round++) {
      for (const [i, model] of [plain, split.model].entries()) {
        // The stock session's threads spin on for a moment after a run.
        await new Promise((resolve) => setTimeout(resolve, 200));
        softmaxMs = 0;
        const start = performance.now();
        await run(model);
        times[i].push(performance.now() - start - softmaxMs);
      }
    }
    const [whole, parts] = times.map(median);
    const added = (100 * (parts / whole - 1)).toFixed(0);
    console.log(`${entry.name}, ${name}: ${whole.toFixed(0)} ms whole, ${parts.toFixed(0)} ms split, ${added}% more`);
  }
  await Promise.all([plain.dispose(), split.model.dispose()]);
}
