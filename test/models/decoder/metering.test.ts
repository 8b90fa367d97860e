// A public prefix is run in the clear, where no ring operation shows that the worker is alive or counts its work.
import { expect, onTestFinished, test, vi } from 'vitest';
import { paramsNamed } from '../../../he/params.js';
import { Simulator } from '../../../he/simulator.js';
import { UNOBSERVED } from '../../../jobs/program.js';
import { WorkMeter } from '../../../jobs/work-meter.js';
import { planStage } from '../../../models/compile/stage-plan.js';
import { DECODER_PROGRAM } from '../../../models/run/job.js';
import { openServed } from '../../../models/run/program.js';
import { openEncryptedDecoder } from '../../../service.js';
import { TOY } from '../../he/kit.js';
import { openCalibrated, tokensOf } from './calibrated.js';
import { writeRandomModel } from './random-model.js';

const params = paramsNamed(TOY);
const config = { num_hidden_layers: 1, max_position_embeddings: 2 ** 17 };
const { model, served } = await openCalibrated(writeRandomModel({ config }));

const stepAfter = (length: number): any => {
  const prefix = tokensOf(model.config, length, 1);
  return { ...DECODER_PROGRAM, model: model.digest, prefix, past: length, tokens: 1, gaps: [[0, 0]], first: 0 };
};

test('a prefix of more work than the ceiling is refused before any of it is run', () => {
  const job = { ...stepAfter(100_000), placements: [[]] };
  const { spend } = new WorkMeter(params, 60);
  expect(() => openServed(served)(params, job, [], spend)).toThrow(/more work than the 60 s.*public prefix/);
});

test('a text whose cache no tensor can hold gets advice for its writer', async () => {
  const decoder = await openEncryptedDecoder(model, served, { params: TOY, simulate: true, onProgress() {} });
  onTestFinished(() => decoder.close());
  await expect(decoder.converse(stepAfter(40_000).prefix).advance([1])).rejects.toThrow(/40001 tokens.*Shorten/);
});

test('a prefix shows signs of life as it runs, and one that was stopped half way is right in the next job', () => {
  const step = stepAfter(65);
  const { placements, input } = planStage(params, model, step, 0);
  const simulator = new Simulator(params);
  const embedding = simulator.encode(() => Float64Array.of(0.1), input, 1);
  const run = (circuit) => circuit.run(simulator, { stackSize: 1, load: () => embedding }, UNOBSERVED);
  const keysOf = (circuit) => [...simulator.decode(run(circuit)[1])[0]];
  const job = { ...step, placements: [placements] };

  const circuitFor = openServed(served);
  const meter = vi.fn();
  const stopped = circuitFor(params, job, [input], meter);
  meter.mockImplementationOnce(() => {}).mockImplementationOnce(() => expect.fail('Stopped.'));
  expect(() => run(stopped)).toThrow('Stopped.');
  const expected = keysOf(openServed(served)(params, job, [input]));
  expect(keysOf(circuitFor(params, job, [input]))).toEqual(expected.map((value) => expect.closeTo(value, 3)));
});
