import { describe, expect, test } from 'vitest';
import { Keyring } from '../../../he/keys/keyring.js';
import { openResult } from '../../../jobs/envelope.js';
import { JobRunner, type RunnerOptions } from '../../../jobs/runner.js';
import type { Assignment, Worker } from '../../../jobs/worker.js';
import { encryptedDecoder } from '../../../models/run/decoder.js';
import { modelPrograms } from '../../../models/run/program.js';
import { worstError } from '../../compare.js';
import { standInDriver } from '../../he/cuda/support.js';
import { TOY } from '../../he/kit.js';
import '../../he/opencl/support.js';
import { openCalibrated } from './calibrated.js';
import { writeRandomModel } from './random-model.js';
import { openReference } from './reference.js';

Object.assign(process.env, await standInDriver());
const folder = writeRandomModel({ config: { num_hidden_layers: 1 } });
const { model, served } = await openCalibrated(folder);
const reference = openReference(folder);
const TOKENS = [1, 9, 4, 17, 30, 6];
const quiet = { params: TOY, onProgress: () => undefined };

const runnerOn = (options: RunnerOptions) => new JobRunner(modelPrograms([served]), options);

async function decoderOn(worker: Worker) {
  return encryptedDecoder(await Keyring.open(quiet, 'create'), worker, model, quiet);
}

describe.each(['opencl:0', 'cuda'])('on %s', (device) => {
  test("a replayed token has the CPU's very bits", async () => {
    const runners = [runnerOn({ device }), runnerOn({ device: 'cpu', threads: 1 })];
    const counters: Record<string, number>[] = [];
    const decoder = await decoderOn({
      async evaluate(assignment: Assignment) {
        const own = await runners[0].run(assignment);
        const [actual, expected] = [own, await runners[1].run(assignment)].map(openResult);
        const bytes = ({ ciphertexts }) => Buffer.concat(ciphertexts.flatMap(({ c0, c1 }) => [c0, c1]));
        expect(bytes(actual).equals(bytes(expected))).toBe(true);
        counters.push(actual.report.counters);
        return own;
      },
      close: async () => runners.forEach((runner) => runner.close()),
    });
    const conversation = decoder.converse(TOKENS.slice(0, 1));
    for (let length = 2; length <= 4; length++) {
      const logits = await conversation.advance([TOKENS[length - 1]]);
      expect(worstError(logits, reference.logits(TOKENS.slice(0, length)))).toBeLessThan(0.02);
    }
    await decoder.close();
    expect(counters.map(({ launches, replayedLaunches }) => replayedLaunches / launches > 0.95)).toEqual([
      false,
      false,
      true,
    ]);
  });
});
