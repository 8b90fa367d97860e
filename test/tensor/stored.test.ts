import { cpSync, readFileSync } from 'node:fs';
import fc from 'fast-check';
import { z } from 'zod';
import { expect, onTestFinished, test } from 'vitest';
import { loadProgram, openEvaluator } from '../../he-entry.js';
import { seal, unseal } from '../../he/formats/container.js';
import { paramsNamed } from '../../he/params.js';
import { dryRunJob } from '../../jobs/dry-run.js';
import { isBadInput } from '../../support/errors.js';
import { inputTargets, JOB_FIELDS, TENSOR_PROGRAMS } from '../../tensor/program/job.js';
import { contentOf } from '../../tensor/program/program.js';
import { restoreCircuit } from '../../tensor/program/stored-circuit.js';
import { newFolder } from '../attention/support.js';
import { TOY } from '../he/kit.js';
import '../he/opencl/support.js';
import { as, startRedis, toyWorker } from '../queue/support.js';
import { bitsOf, compileToy, toyParties } from './support.js';

const parties = toyParties();
const params = paramsNamed(TOY);

// The fixture holds this function, with every kind of step. Never make it again: add a new one for a new version.
const FIXTURE = readFileSync('test/fixtures/program-v1.bin');
const W = [[1, -1, 0.5], [0.5, 2, -1]]; // prettier-ignore
const fn = (t, { x }) =>
  t.softmax(t.subtract(t.apply(t.matmul(t.multiply(x, x), W), Math.tanh), t.mean(x, 1, { keepDims: true })));
const inputs = { x: [[0.5, -1], [0.25, 0.75]] }; // prettier-ignore

const FORMAT = { kind: 'program', version: 1, header: z.looseObject({}) };
const expectRight = (result) => expect(bitsOf(result, fn, inputs, [])).toBeGreaterThan(10);

test('a stored program of version 1 simulates and runs', async () => {
  const program = loadProgram(FIXTURE);
  expectRight(program.simulate(inputs));
  expectRight(await parties.run(program, inputs));
  expect(Buffer.from(program.save())).toEqual(FIXTURE);
});

// A softmax of 4 rows of 16 at 7 bits, whose samples peak between -30 and 0. Its release gave rows from -54 down wrong.
test('a stored softmax of version 1 is right or refused on a row far below its samples', async () => {
  const program = loadProgram(readFileSync('test/fixtures/program-v1-wide-softmax.bin'));
  const rowAt = (top: number) => [top, top - 1, top - 3, -221, -226, ...Array(11).fill(-170)];
  const withPeak = (top: number) => ({ x: [top, 0, -1, -30].map(rowAt) });
  for (const result of [program.simulate(withPeak(-62)), await parties.run(program, withPeak(-62))]) {
    expect(bitsOf(result, (t, { x }) => t.softmax(x), withPeak(-62), [])).toBeGreaterThan(7);
  }
  expect(() => program.simulate(withPeak(-86))).toThrow(expect.objectContaining({ code: 'OUT_OF_RANGE' }));
});

test('a function compiles to the same bytes each time, which hold neither its code nor its samples', async () => {
  const secret = (t, { x }) =>
    t.apply(x, function bespoke(value) {
      return Math.sin(value);
    });
  const [a, b] = await Promise.all([1, 2].map(() => compileToy(secret, [{ x: [-1, 0.123456, 1] }])));
  expect(a.save()).toEqual(b.save());
  expect(Buffer.from(a.save()).toString('latin1')).not.toMatch(/bespoke|Math|0\.123456\b/);
  expect(loadProgram(a.save()).predicted).toEqual(a.predicted);
});

test('a program runs on OpenCL, with public keys alone', async () => {
  const [program, keys, heard] = [loadProgram(FIXTURE), newFolder(), new Set()];
  await parties.client.makeKeys(program);
  cpSync(parties.options.keys, keys, { recursive: true, filter: (path) => !path.endsWith('secret.key') });
  const evaluator = await openEvaluator({
    params: TOY,
    keys,
    device: 'opencl:0',
    onProgress: ({ status }) => heard.add(status),
  });
  onTestFinished(() => evaluator.close());
  const sent = parties.client.save(parties.client.encryptInputs(program, inputs));
  const returned = evaluator.save(await evaluator.run(program, evaluator.load(sent)));
  expectRight(parties.client.decryptOutput(program, parties.client.load(returned)));
  expect(heard).toContain('program');
});

test('a program runs through the queue', async () => {
  const { url } = await startRedis();
  await toyWorker(url);
  const evaluator = await openEvaluator({ ...parties.options, device: undefined, redis: as('client', url) });
  onTestFinished(() => evaluator.close());
  expectRight(await parties.run(loadProgram(FIXTURE), inputs, evaluator));
});

test('ciphertexts of another program, or in another order, are refused', async () => {
  const { client, evaluator } = parties;
  const given = { a: [1, 2], b: [2, 1] };
  const [sum, difference] = await Promise.all(
    ['add', 'subtract'].map((name) => compileToy((t, { a, b }) => t[name](a, b), [given])),
  );
  const encrypted = client.load(client.save(client.encryptInputs(sum, given)));
  await expect(evaluator.run(difference, encrypted)).rejects.toThrow(/not this program's input/);
  await expect(evaluator.run(sum, encrypted.toReversed())).rejects.toThrow(/in its order/);
  await expect(evaluator.run(sum, encrypted.slice(0, 1))).rejects.toThrow(/the 2 ciphertexts/);
  const output = await evaluator.run(sum, encrypted);
  expect(() => client.decryptOutput(difference, output)).toThrow(/not this program's output/);
  expect(() => client.decryptOutput(sum, [client.encrypt([1], { level: 3 })])).toThrow(/where its circuit ends/);
  expect(() => client.encryptInputs({}, given)).toThrow(/one from compile/);
});

test('damaged bytes and later versions are refused', () => {
  const { header, payload } = unseal(FORMAT, FIXTURE);
  expect(() => loadProgram(FIXTURE.subarray(0, -1))).toThrow(/cut short/);
  expect(() => loadProgram(seal(FORMAT, { ...header, version: 3 }, [payload]))).toThrow(/version 3.*Upgrade/);
  expect(() => loadProgram(seal(FORMAT, header, [payload.subarray(8)]))).toThrow(/bytes of data/);
  expect(() => loadProgram(seal(FORMAT, { ...header, inputs: [] }, [payload]))).toThrow(/not those of its circuit/);
});

function checkJob(change: (program) => void) {
  const { stored, constants, circuit } = contentOf(loadProgram(FIXTURE), params);
  const program = { ...JOB_FIELDS, ...structuredClone(stored) };
  change(program);
  const job: any = {
    owner: { params },
    program,
    attachment: constants,
    ciphertexts: inputTargets(params, circuit).flat(),
  };
  return dryRunJob(TENSOR_PROGRAMS.tensor.circuitFor(job), job);
}

test.each<[RegExp, (program) => unknown]>([
  [/version 3/, (program) => (program.version = 3)],
  [/impossible layout/, ({ steps }) => (steps[1].layout.shape = [2 ** 30, 2 ** 30])],
  [/out of order/, ({ steps }) => (steps[1].inputs = [1, 1])],
  [/constant that is not there/, ({ steps }) => (steps.find(({ kind }) => kind === 'matmul').weights = 99)],
  [/bytes of data/, ({ constants }) => (constants[0] = [2 ** 40])],
  [/does not fit its ciphertexts/, ({ steps }) => (steps[1].level = 0)],
])("a worker refuses a job's faulty circuit: %s", (message, change) => {
  expect(() => checkJob(change)).toThrow(message);
});

test('whichever number of a job is changed, its check passes or blames the job', () => {
  const pathsOf = (node, path: string[] = []) =>
    typeof node === 'object' ? Object.keys(node).flatMap((key) => pathsOf(node[key], [...path, key])) : [path];
  const paths = pathsOf(contentOf(loadProgram(FIXTURE), params).stored).filter(
    (path) => !/coefficients|plan/.test(path.join()),
  );
  const values = fc.constantFrom(0, 1, 2, 3, 5, 11, 12, 26, 30, 4096, 2 ** 31, -1, 0.5, null);
  const property = fc.property(fc.constantFrom<string[]>(...paths), values, (path, value) => {
    try {
      checkJob((program) => (path.slice(0, -1).reduce((node, key) => node[key], program)[path.at(-1)!] = value));
    } catch (error) {
      if (!isBadInput(error)) throw error;
    }
  });
  fc.assert(property, { numRuns: 150 });
});

test('a worker names constants by their contents, so that jobs cannot mix up its cached matrices', () => {
  const { stored, constants } = contentOf(loadProgram(FIXTURE), params);
  const nameIn = (bytes) =>
    (restoreCircuit('job', params, stored, bytes).steps.find(({ kind }) => kind === 'matmul') as any).weights.name;
  expect(nameIn(constants)).toBe(nameIn(new Uint8Array(constants)));
  expect(nameIn(constants)).not.toBe(nameIn(new Uint8Array(constants.length)));
});
