import { readFileSync, writeFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { encryptPart } from '../../attention/service/client.js';
import { keysOfParts } from '../../attention/service/needs.js';
import { partsOf } from '../../attention/service/request.js';
import { loadJob, loadResult, saveJob } from '../../attention/softmax/job-format.js';
import { SOFTMAX_PROGRAMS } from '../../attention/softmax/programs.js';
import { causal, hardRows } from '../../bench/score-samples.js';
import { Keyring } from '../../he/keys/keyring.js';
import { paramsNamed } from '../../he/params.js';
import { offerKeys } from '../../jobs/offer-keys.js';
import { JobRunner } from '../../jobs/runner.js';
import { openSoftmaxService } from '../../service.js';
import { TOY } from '../he/kit.js';
import { accuracyOf, newFolder, QUIET_TOY } from './support.js';

const params = paramsNamed(TOY);
const keys = newFolder();
let keyring: Keyring;
beforeAll(async () => void (keyring = await Keyring.open({ params: TOY, keys }, 'create')));
afterAll(() => keyring.close());

function requestOf(rows: number, dim: number, width: number, masked = false) {
  const range = [-width, 0] as const;
  const scores = hardRows(rows, dim, range, 1);
  return { scores: masked ? causal(scores, dim) : scores, rows, dim, range };
}

async function assignmentOf(request) {
  const [part] = await partsOf(params, request);
  await keyring.addKeys(keysOfParts(params, [part]));
  return {
    job: await encryptPart(keyring, request, part, ''),
    ...offerKeys(keyring.folder, keyring.owner, keysOfParts(params, [part])),
  };
}

test('a few short rows repeat, and get what was predicted', async () => {
  const service = await openSoftmaxService({ ...QUIET_TOY, keys });
  for (const request of [
    requestOf(8, 6, 384),
    requestOf(64, 8, 96),
    requestOf(40, 5, 192, true),
    requestOf(1, 1, 32),
  ]) {
    const [{ layout, bits }] = await partsOf(params, request);
    expect([layout.lanes, layout.period]).toEqual([64, 64 * 2 ** Math.ceil(Math.log2(request.dim))]);
    expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan(Math.max(19, bits));
  }
  await service.close();
});

test('rounds that skip their average or factor their inverse keep the prediction', async () => {
  const request = requestOf(64, 8, 192);
  const [{ plan, bits }] = await partsOf(params, request);
  for (const flag of ['unaveraged', 'factored'] as const) {
    expect(plan.rounds.some((round) => round[flag])).toBe(true);
  }
  const service = await openSoftmaxService({ ...QUIET_TOY, keys });
  expect((await accuracyOf(service, request)).worstBits).toBeGreaterThan(Math.max(19, bits));
  await service.close();
});

test('rows do not repeat in a narrow range, nor when there are many', async () => {
  for (const request of [requestOf(8, 6, 16), requestOf(65, 6, 384)]) {
    expect((await partsOf(params, request))[0].layout.period).toBeUndefined();
  }
});

test('a job whose rows do not fill their period is refused', async () => {
  const job = loadJob((await assignmentOf(requestOf(8, 6, 384))).job);
  expect(job.layout.period).toBe(512);
  expect(() => loadJob(saveJob({ ...job, layout: { ...job.layout, period: 256 } }))).toThrow(/do not repeat after 256/);
});

test('a key whose file is written to is not used again, and spoils no result unnoticed', async () => {
  const assignment = await assignmentOf(requestOf(1, 4, 8));
  const { name, path } = assignment.keys.at(-1)!;
  const whole = readFileSync(path!);
  const overwrite = (flip: number) =>
    writeFileSync(
      path!,
      whole.map((byte, i) => (i === 1000 ? byte ^ flip : byte)),
    );
  const runner = new JobRunner(SOFTMAX_PROGRAMS, { device: 'cpu', threads: 1 });
  onTestFinished(() => (runner.close(), overwrite(0)));
  const refusal = (text: string) => ({ code: 'BAD_FILE', message: expect.stringMatching(`${name}.*${text}`) });
  const { ciphertexts } = loadResult(await runner.run(assignment));
  const onProgress = vi.fn().mockImplementationOnce(() => overwrite(1));
  await expect(runner.run({ ...assignment, onProgress })).rejects.toMatchObject(refusal('while a job used it'));
  await expect(runner.run(assignment)).rejects.toMatchObject(refusal('checksum'));
  overwrite(0);
  expect(loadResult(await runner.run(assignment)).ciphertexts).toEqual(ciphertexts);
});
