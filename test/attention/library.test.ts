import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { createSoftmax, type Softmax } from '../../index.js';
import { openSoftmaxService } from '../../service.js';
import { TOY, uniform } from '../he/kit.js';
import { expectedSoftmax, newFolder, QUIET_TOY } from './support.js';

const range = [-8, 8] as const;
const near = (values: Iterable<number>) => [...values].map((value) => expect.closeTo(value, 5));
const keyFiles = (folder: string) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .map((name) => join(folder, name))
    .filter((path) => statSync(path).isFile());

let softmax: Softmax;
beforeAll(async () => void (softmax = await createSoftmax(QUIET_TOY)));
afterAll(() => softmax.close());

test('rows come back in the form that they went in', async () => {
  const rows = [[1, 2, 3], [0, -Infinity, 4], [7], [], [-Infinity, -Infinity]];
  const result = await softmax(rows, { range });
  expect(result).toEqual(rows.map((row) => near(row.length ? expectedSoftmax(row, row.length) : [])));
  expect([result[1][1], result[4]]).toEqual([0, [0, 0]]);
  const flat = await softmax(Float32Array.of(1, 2, 3, 4), { range, dim: 2, causal: true });
  expect(flat).toBeInstanceOf(Float32Array);
  expect([...flat]).toEqual(near([1, 0, ...expectedSoftmax([3, 4], 2)]));
  expect((await softmax([Float64Array.of(0, 0)], { range }))[0]).toBeInstanceOf(Float64Array);
  expect(await softmax([], { range })).toEqual([]);
});

test('SEAL can be the client, on keys that the native client reads too', async () => {
  const keys = newFolder();
  for (const client of ['seal', 'native'] as const) {
    const other = await createSoftmax({ ...QUIET_TOY, keys, client });
    expect(await other([[1, 2, -Infinity]], { range })).toEqual([near(expectedSoftmax([1, 2, -Infinity], 3))]);
    await other.close();
  }
});

test.each([
  [[[1, NaN]], { range }, 'BAD_ARGUMENT', /row 1, column 2.*NaN/],
  [[[1], [Infinity]], { range }, 'BAD_ARGUMENT', /row 2, column 1.*Infinity/],
  [[[1, 9]], { range }, 'OUT_OF_RANGE', /row 1, column 2.*9.*\[-8, 8\]/],
  [[[1, '2']], { range }, 'BAD_ARGUMENT', /row 1, column 2.*number/],
  [[1, 2], { range }, 'BAD_ARGUMENT', /row 1.*array/],
  [[[1]], {}, 'BAD_ARGUMENT', /range/],
  [[[1]], undefined, 'BAD_ARGUMENT', /range/],
  [[[1]], { range: [8, -8] }, 'BAD_ARGUMENT', /low then high/],
  [[[1]], { range: [0, 5000] }, 'CANNOT_PLAN', /4096/],
  [[[1, 2]], { range, bits: 45 }, 'CANNOT_PLAN', /45 bits.*fewer bits/],
  [[[1]], { range, algorithm: 'c' }, 'BAD_ARGUMENT', /auto, a or b/],
  [new Float32Array(5), { range, dim: 2 }, 'BAD_ARGUMENT', /divides/],
  [new Float32Array(2 ** 18 + 1), { range }, 'TOO_LARGE', /262144/],
])('bad input %# is refused with its cause', async (rows: any, options: any, code, message) => {
  await expect(softmax(rows, options)).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
});

test.each([{ params: 'n99' }, { device: 'tpu' }, { threads: 0 }, { client: 'x' }, { keys: '' }, { simulate: 'yes' }])(
  'the option %o is refused',
  async (options: any) => {
    await expect(createSoftmax({ ...QUIET_TOY, ...options })).rejects.toMatchObject({ code: 'BAD_ARGUMENT' });
  },
);

test('the toy ring and the simulator say what they are', async () => {
  const heard: unknown[] = [];
  for (const simulate of [false, true]) {
    await (await createSoftmax({ params: TOY, simulate, onProgress: (p) => heard.push(p) })).close();
  }
  expect(heard).toMatchObject([{ message: /protect nothing/ }, { message: /Nothing is encrypted/ }]);
});

test('keys are made once, a new shape adds only what it lacks, and a cut key is made again', async () => {
  const keys = newFolder();
  const call = async (rows: number[][]) => {
    const statuses = new Set();
    const fresh = await createSoftmax({ ...QUIET_TOY, keys, onProgress: ({ status }) => statuses.add(status) });
    await fresh(rows, { range }).finally(() => fresh.close());
    return statuses.has('keys');
  };
  const stamps = () => Object.fromEntries(keyFiles(keys).map((path) => [path, statSync(path).mtimeMs]));
  expect(await call([[1, 2]])).toBe(true);
  expect(statSync(join(keys, TOY, 'secret.key')).mode & 0o777).toBe(0o600);
  const first = stamps();
  expect(await call([[3, 4]])).toBe(false);
  expect(await call([Array(40).fill(0)])).toBe(true);
  expect(stamps()).toMatchObject(first);

  const victim = Object.keys(first).find((path) => path.includes('square'))!;
  truncateSync(victim, 1000);
  expect(await call([[1, 2]])).toBe(true);
  writeFileSync(victim, readFileSync(victim).fill(0, 500, 600));
  await expect(call([[1, 2]])).rejects.toThrow(/square.*\.key.*checksum.*deleted/);
  rmSync(join(keys, TOY, 'secret.key'));
  await expect(call([[1, 2]])).rejects.toThrow(/no secret key/);
  expect(existsSync(join(keys, TOY, 'secret.key'))).toBe(false);
});

test.each(['keys', 'softmax'])('an abort during "%s" leaves whole keys and a working service', async (status) => {
  const [keys, controller] = [newFolder(), new AbortController()];
  const onProgress = (p) => p.status === status && p.fraction > 0.3 && controller.abort(new Error('enough'));
  const service = await createSoftmax({ ...QUIET_TOY, keys, onProgress });
  const rows = [[1, 2, 3, 4]];
  await expect(service(rows, { range: [-64, 64], signal: controller.signal })).rejects.toThrow('enough');
  expect(keyFiles(keys).filter((path) => !path.endsWith('.key'))).toEqual([]);
  expect(await service(rows, { range: [-64, 64] })).toEqual([near(expectedSoftmax(rows[0], 4))]);
  await service.close();
});

test('calls may overlap, and closing stops those under way', async () => {
  const service = await createSoftmax(QUIET_TOY);
  const inputs = [1, 2, 3].map((seed) => uniform(3, seed, -8, 8));
  const results = await Promise.all(inputs.map((row) => service(row, { range })));
  expect(results.map((row) => [...row])).toEqual(inputs.map((row) => near(expectedSoftmax(row, 3))));
  const stopped = expect(service([[1, 2]], { range })).rejects.toMatchObject({ code: 'CLOSED' });
  await Promise.all([service.close(), service.close(), stopped]);
  await expect(service([[1]], { range })).rejects.toMatchObject({ code: 'CLOSED' });
});

test('memory is flat over 200 calls', async () => {
  const service = await openSoftmaxService(QUIET_TOY);
  const samples = [];
  for (let call = 0; call < 200; call++) {
    // Every tenth call bootstraps.
    const width = call % 10 === 0 ? 100 : 2;
    const { reports } = await service.run({ scores: uniform(64, call, 0, width), rows: 8, dim: 8, range: [0, width] });
    const { bytesInUse, peakBytes } = reports![0].counters;
    samples.push({ bytesInUse, peakBytes, rss: process.memoryUsage.rss() });
  }
  await service.close();
  expect({ ...samples[199], rss: 0 }).toEqual({ ...samples[19], rss: 0 });
  // The garbage collector moves the rest up and down, so the lowest points are compared.
  const lowest = (from: number) => Math.min(...samples.slice(from, from + 50).map(({ rss }) => rss));
  expect(lowest(150) - lowest(50)).toBeLessThan(60e6);
});
