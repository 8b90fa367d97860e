import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readScores } from '../../cli/scores/read.js';
import { LIMITS } from '../../cli/scores/table.js';
import { isBadInput } from '../../support/errors.js';
import { doubles, inputOf, npy, rowsOf } from './read-bytes.js';

const CLEAN = [
  [1.5, -2, -Infinity],
  [0.25, 3, -4],
];

test.each([
  ['JSON from Python', '[[1.5, -2, -Infinity], [0.25, 3, -4]]'],
  ['JSON with null', '\n [\n[1.5,-2,null],\n[2.5e-1,3,-4]\n]\n'],
  ['JSON with strings', '[[1.5, -2, "-inf"], ["0.25", 3, -4]]'],
  ['JSON with three axes', '[[[1.5, -2, null]], [[0.25, 3, -4]]]'],
  ['JSON Lines', '[1.5, -2, null]\n[0.25, 3, -4]\n'],
  ['CSV with spaces and trailing commas', '1.5, -2, -Inf,\n.25 , +3, -4.,'],
  ['quoted CSV', '"1.5","-2","NULL"\r"0.25","3","-4"\r'],
  ['a title, a header and empty rows', 'Layer 3, head 2\n\na,b,c\n1.5,-2,-inf\n,,\n\n0.25,3,-4\n'],
  ['a title that starts like a label', 'Row scores\n1.5 -2 -inf\n0.25 3 -4\n'],
  ['a title with a count', 'layer 3\n1.5 -2 -inf\n0.25 3 -4\n'],
  ['comments', '# 1,2,3\n1.5,-2,-inf # first\n  # 4,5,6\n0.25,3,-4\n\x1a'],
  ['semicolons with decimal commas', 'sep=;\n1,5;-2;-∞\n0,25;3;−4\n'],
  ['tabs with decimal commas', '1,500\t-2\t-1.#INF\n0,250\t3\t-4\n'],
  ['quoted decimal commas', '"1,5",-2,None\n"0,25",3,-4\n'],
  ['aligned columns', '   1.50  -2.00   -inf\n\t0.25   3.00  -4.00\n'],
  ['pandas with its index', ',0,1,2\n0,1.5,-2.0,-inf\n1,0.25,3.0,-4.0\n'],
  ['named rows', 'name,a,b,c\n"x; y",1.5,-2,-inf\nthe z,0.25,3,-4\n'],
  ['a column named #', '#,a,b,c\n1,1.5,-2,-inf\n2,0.25,3,-4\n'],
  ["R's write.csv2", '"";"V1";"V2";"V3"\n"1";1,5;-2;-Inf\n"2";0,25;3;-4\n'],
  ["R's write.table", '"V1" "V2" "V3"\n"1" 1.5 -2 -Inf\n"2" 0.25 3 -4\n'],
  ['a title in an old code page', Buffer.from('Größe\n1.5,-2,-inf\n0.25,3,-4\n', 'latin1')],
])('%s gives the clean result', async (_, content) => {
  expect(await rowsOf(content)).toEqual(CLEAN);
});

test('any rows come back exactly, in any separator, encoding, line end and chunk size', async () => {
  const finite = fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => value + 0);
  const rows = fc.array(fc.array(fc.oneof(finite, fc.constant(-Infinity)), { minLength: 1 }), { minLength: 1 });
  const encodings = [
    (text) => Buffer.from(text),
    (text) => Buffer.from(`\ufeff${text}`),
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  ];
  const style = fc.record({
    separator: fc.constantFrom('json', ',', ', ', ';', '\t', ' ', '|'),
    end: fc.constantFrom('\n', '\r\n', '\r'),
    encode: fc.constantFrom(...encodings),
    size: fc.integer({ min: 1, max: 50 }),
  });
  await fc.assert(
    fc.asyncProperty(rows, style, async (expected, { separator, end, encode, size }) => {
      const text =
        separator === 'json'
          ? `[${expected.map((row) => `[${row}]`).join(`,${end}`)}]`
          : expected.map((row) => row.join(separator)).join(end);
      const isColumn = separator !== 'json' && expected.every((row) => row.length === 1);
      expect(await rowsOf(encode(text), size)).toEqual(isColumn ? [expected.flat()] : expected);
    }),
    { numRuns: 200 },
  );
});

test('short rows are padded with masked places and keep their lengths', async () => {
  expect(await readScores(inputOf('[[1], [], [2, null]]'))).toEqual({
    scores: Float64Array.of(1, -Infinity, -Infinity, -Infinity, 2, -Infinity),
    rows: 3,
    dim: 2,
    lengths: Uint32Array.of(1, 0, 2),
  });
});

test('a first row of 0, 1, 2 is scores among whole numbers', async () => {
  expect((await rowsOf('0,1,2\n3,-inf,5'))[0]).toEqual([0, 1, 2]);
});

test('whatever is left out or uneven gets a warning', async () => {
  const warnings: string[] = [];
  await rowsOf('Title\nid,a,b\n7,1,2\n8,3\n', undefined, (message) => warnings.push(message));
  expect(warnings.join('\n')).toMatch(/up to line 2 .* heading.\n.* row labels.\n.* differ in length/);
});

test.each([
  ['a,b\n\n1,2\n3,NaN', /line 4 \(row 2, column 2\): "NaN" is not a score/],
  ['[[1, 2],\n[Infinity, 3]]', /line 2 \(row 2, column 1\): "Infinity" is not a score/],
  ['1,1e999', /row 1, column 2/],
  ['1,,3', /row 1, column 2\): the cell is empty/],
  ['1\t\t3', /row 1, column 2\): the cell is empty/],
  ['1,2\n#NAME?,3', /row 2, column 1.*spreadsheet/],
  ['1,2\n0x10,3', /"0x10" is not a score/],
  ['1,2\nTotal,3', /line 2 .*"Total" is not a score/],
  ['a,1,2\nb,3,4', /line 1 .*"a" is not a score/],
  ['1,2x,3\n4,5,6', /line 1: .* a heading or a row with a mistake/],
  ['1.5f,2.5f\n4,5', /line 1: .* a heading or a row with a mistake/],
  ['0,1,2\n0.5,1.5,2.5', /line 1: .* column numbers or scores/],
  ['0,0.5\n1,1.5\n2,2.5', /first column could be row numbers or scores/],
  ['1.234;2,5', /"1.234" on line 1 has a point, and "2,5" on line 1 has a comma/],
  ['1,234\t5', /decimals or thousands/],
  ['1 234,5\t5', /"1 234,5" is not a score/],
  ['1,2\n"3,4', /line 2: a quotation mark is not closed/],
  ['// scores\n[[1, 2]]', /line 2: JSON must start the file/],
  ['{"scores": [[1]]}', /found an object/],
  ['[[1, 2], [3', /ends inside an array/],
  ['[[1, 2 3]]', /a comma is missing/],
  ['[[1,,2]]', /a comma has no value/],
  ['[[1], 2]', /numbers and arrays are mixed/],
  ['[1, [2]]', /numbers and arrays are mixed/],
  ['[[1]]]', /closes no array/],
  ['['.repeat(100), /nested over 64 deep/],
  ['PK\x03\x04', /zip archive/],
  ['1,2\0', /binary data/],
  ...['', ' \n', '[]', '[[], []]', 'a,b', '# 1'].map((text) => [text, /holds no scores/]),
])('%j is refused with its cause', async (text, message) => {
  await expect(rowsOf(text)).rejects.toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(message) });
});

test('a row of the largest length is read', async () => {
  const row = `${'1,'.repeat(LIMITS.dim - 1)}2`;
  for (const text of [row, `[${row}]`]) {
    const { dim, scores } = await readScores(inputOf(text));
    expect([dim, scores.at(-1)]).toEqual([LIMITS.dim, 2]);
  }
});

test.each([
  ['a row', `${'1,'.repeat(LIMITS.dim)}1\n`, '1\n'],
  ['a JSON row', '[', '1,'],
  ['a line', '', '1'],
  ['padding', `${'1,'.repeat(LIMITS.dim)}\n`, '1\n'],
])('an endless input is refused as soon as %s passes its limit, and closed', async (_, start, repeated) => {
  let closed = false;
  async function* chunks() {
    try {
      yield Buffer.from(start);
      for (let i = 0; i < 300; i++) yield Buffer.from(repeated.repeat(1 << 16));
    } finally {
      closed = true;
    }
    expect.unreachable();
  }
  await expect(readScores({ name: 'scores', chunks: chunks() })).rejects.toMatchObject({ code: 'TOO_LARGE' });
  expect(closed).toBe(true);
});

test('any bytes give a sound table or a message for the user', async () => {
  const pieces = [...'[]{},;|\t\n\r "#.-e01 ', '2.5', '-inf', 'null', 'nan', 'id', 'x', '\ufeff', '\n', '1', ','];
  const soup = fc.array(fc.constantFrom(...pieces), { maxLength: 25 }).map((parts) => Buffer.from(parts.join('')));
  const samples = [npy('<f8', [2, 1, 2], doubles([1, 2, 3, 4])), '[[1.5, null], [3]]', ',a,b\n0,"1,5",2\n1,3,4'];
  const damaged = fc
    .tuple(fc.constantFrom(...samples), fc.nat(), fc.nat(2), fc.uint8Array({ maxLength: 2 }))
    .map(([sample, place, cut, patch]) => {
      const bytes = Buffer.from(sample);
      const at = place % bytes.length;
      return Buffer.concat([bytes.subarray(0, at), patch, bytes.subarray(at + cut)]);
    });
  await fc.assert(
    fc.asyncProperty(fc.oneof(soup, damaged, fc.uint8Array()), async (bytes) => {
      const outcome = await readScores(inputOf(bytes)).catch((error) => error);
      if (outcome instanceof Error) return void expect(isBadInput(outcome), outcome.stack).toBe(true);
      expect(outcome.dim).toBeGreaterThan(0);
      expect(outcome.scores.filter((score) => score < Infinity)).toHaveLength(outcome.rows * outcome.dim);
    }),
    { numRuns: 3000 },
  );
});
