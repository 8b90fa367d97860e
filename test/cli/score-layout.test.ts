import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { ReadFlags } from '../../cli/scores/flags.js';
import { loadScores } from '../../cli/scores/read.js';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { rowsOf } from './read-bytes.js';

const ROWS = [
  [0.5, -1.25, 2],
  [-3.5, 4.75, -0.25],
  [1.5, -2.5, -6.5],
];
const LINES = ['0.5,-1.25,2.0', '-3.5,4.75,-0.25', '1.5,-2.5,-6.5'];
/** The rows under a heading, each after its labels. */
const table = (heading: string, ...labels: string[]) =>
  [heading, ...LINES.map((line, row) => (labels.length > 0 ? `${labels[row]},${line}` : line))].join('\n');
const read = (text: string, flags?: ReadFlags, warn?: (message: string) => void) => rowsOf(text, 7, warn, flags);

test.each([
  ['an index saved three times', table(',Unnamed: 0.1,Unnamed: 0,a,b,c', '0,0,0', '1,1,1', '2,2,2')],
  ['three unnamed levels', table(',,,0,1,2', '0,0,5', '0,1,5', '1,0,5')],
  ['levels after reset_index', table('level_0,level_1,a,b,c', '0,0', '0,1', '1,0')],
  ['an id under its own name', table('patientId,a,b,c', '40', '12', '7')],
  ['scores named like an index', table('price_index,name,c')],
  ['text labels', table('word,a,b,c', 'New York', '"x, y"', '7')],
  ['text labels without a header', table('', 'one', 'two', 'three')],
  ['text labels under column numbers', table('word,0,1,2', 'one', 'two', 'three')],
  ['a first label that is also a name for an index', table('word,a,b,c', 'name', 'two', 'three')],
  ['tokens that start like a comment', table('token,a,b,c', '[CLS]', '##ing', 'C #')],
  ['a token in brackets that opens the file', table('', '[CLS]', 'a', '[SEP]').trim()],
  ['a number before a text label', table('layer,token,a,b,c', '0,x', '0,y', '1,x')],
  ['text at the end', `a,b,c,class\n${LINES.join(',cat\n')},dog`],
  ['a Markdown fence', `\`\`\`csv\n${table('word,a,b,c', 'x', 'y', 'z')}\n\`\`\`\n`],
  ['labels that end in a number', table('Layer 3\nname,a,b,c', 'item 1', 'item 2', 'item 3').replaceAll(',', '\t')],
  ['dates', table('day,a,b,c', '2024-01-01', '2024-01-02', '2024-01-03')],
  ['any numbers above an index', table(',10,20,0.5', '0', '1', '2')],
  ['two header lines and the name of the index', table('head,x,x,y\n,0,1,0\nquery,,,', '0', '1', '2')],
  ['labels and semicolons', 'Wort;a;b;c\nda, wo;0,5;-1,25;2\nist;-3,5;4,75;-0,25\nes;1,5;-2,5;-6,5'],
  ['a printed data frame', '       a     b     c\nx    0.5 -1.25  2.00\ny   -3.5  4.75 -0.25\nz    1.5 -2.50 -6.50'],
  ['brackets for negatives', '0.5 ,(1.25),2 \n(3.5),4.75,(.25)\n1.5,(2.5),(6.5)'],
  ['brackets and decimal commas', '0,5;(1,25);2\n(3,5);4,75;(0,25)\n1,5;(2,5);(6,5)'],
  ['signs behind', '0.5\t1.25-\t2\n3.5-\t4.75\t0.25-\n1.5\t2.5-\t6.5-'],
  ['a printed array', '[[[ 0.5  -1.25\n    2.  ]\n  [-3.5   4.75 -0.25]]\n\n [[ 1.5  -2.5  -6.5 ]]]'],
  ["NumPy's repr", `array([[${LINES.join('],\n       [')}]], shape=(3, 3), dtype=float32)`],
  ["PyTorch's repr", `tensor([[${LINES.join('],\n [')}]], device='cuda:0',\n grad_fn=<AddBackward0>)`],
  ['a list of tensors', `[tensor([${LINES.join(']), tensor([')}])]`],
  ["TensorFlow's print", `tf.Tensor(\n[[${LINES.join(']\n [').replaceAll(',', ' ')}]], shape=(3, 3), dtype=float32)`],
  ['lists of NumPy scalars', JSON.stringify(ROWS).replace(/[-\d.]+/g, 'np.float32($&)')],
])('a file with %s gives its scores alone', async (_, text) => {
  expect(await read(text)).toEqual(ROWS);
});

test.each([
  ['an index under any name', table('run,k0,k1,k2', '4', '2', '7'), /first column \("run"\)/],
  ['an index among names of no series', table('run,cat,dog,owl', '4', '2', '7'), /first column \("run"\)/],
  ['two named levels', table('layer,head,k0,k1,k2', '0,0', '0,1', '1,0'), /column 2 \("head"\)/],
  ['a second index', table(',run,k0,k1,k2', '0,4', '1,2', '2,7'), /column 2 \("run"\)/],
  ['an index without a header', table('', '4', '2', '7'), /the first column/],
  ['a class at the end', `a,b,c,label\n${LINES.join(',1\n')},0`, /column 4 \("label"\)/],
  ['text and numbers at the end', `${LINES.join(',7\n')},dog`, /"dog" is not a score/],
  ['columns numbered from 1', table('1,2,3'), /line 1: "1,2,3" could be column numbers/],
  ['columns headed by token ids', table('464,3290,318'), /line 1: .* could be column numbers/],
  ['numbers in brackets as a header', table('(1),(2),(3)'), /line 1: .* could be column numbers/],
  ['years as a header, above labels', table('word,2019,2020,2021', 'x', 'y', 'z'), /line 1: .* column numbers/],
])('a file with %s is refused, and the flag that the message offers reads it', async (_, text, cause) => {
  const { code, message } = await read(text).catch((error) => error);
  expect([code, message]).toEqual(['BAD_FILE', expect.stringMatching(cause)]);
  const [, flag, value] = /--skip-(lines|columns) (\d+(?:,\d+)*)/.exec(message)!;
  const flags = flag === 'lines' ? { skipLines: Number(value) } : { skipColumns: value.split(',').map(Number) };
  expect(await read(text, flags)).toEqual(ROWS);
});

test.each<[string, ReadFlags, number[][]]>([
  [table('1,2,3'), { skipLines: 0 }, [[1, 2, 3], ...ROWS]],
  ['id,a\n1,0.5', { skipColumns: [] }, [[1, 0.5]]],
  [
    'a,1,2\nb,3,4',
    { skipColumns: [1] },
    [
      [1, 2],
      [3, 4],
    ],
  ],
  ['1,234\t5', { decimalMark: 'point' }, [[1234, 5]]],
  ['1,234\t5', { decimalMark: 'comma' }, [[1.234, 5]]],
  ['1.234,5;(2.000)', { decimalMark: 'comma' }, [[1234.5, -2000]]],
  ['-0,5\n1,05', { separator: 'semicolon' }, [[-0.5, 1.05]]],
  [
    '[[1, 2, 3], [4, 5, 6]]',
    { transpose: true },
    [
      [1, 4],
      [2, 5],
      [3, 6],
    ],
  ],
  ['1\n2', { transpose: true }, [[1, 2]]],
])('%j is read as %j says', async (text, flags, rows) => {
  expect(await read(text, flags)).toEqual(rows);
});

test.each(['0.5\n-1.25\n2\n', 'logit\n0.5\n-1.25\n2', ',0\n0,0.5\n1,-1.25\n2,2.0', 'a,0.5\nb,-1.25\nc,2'])(
  'one score a line, as in %j, is one row',
  async (text) => {
    expect(await read(text)).toEqual([ROWS[0]]);
  },
);

test.each<[string, RegExp, ReadFlags, string]>([
  ['1,2,3\n0.5,-1,2', /line 1: .* column numbers or scores/, { skipLines: 1 }, '[[0.5,-1,2]]'],
  ['0,0.5,1.5\n0,2.5,3.5', /first column could be/, { skipColumns: [] }, '[[0,0.5,1.5],[0,2.5,3.5]]'],
  ['time,k0,k1\n0.5,1.5,2.5', /"time"\) could be/, { skipColumns: [1] }, '[[1.5,2.5]]'],
  ['1,7,-2\n2,3,4\n3,-5,0\n4,1,1', /first column could be/, { skipColumns: [1] }, '[[7,-2],[3,4],[-5,0],[1,1]]'],
  ['a,b,class\n4,-2,1\n3,5,0', /"class"\) could be/, { skipColumns: [3] }, '[[4,-2],[3,5]]'],
  ['a,b,Sum\n0.5,1.25,1.75', /"Sum"\) could be a summary/, { skipColumns: [3] }, '[[0.5,1.25]]'],
  ['word,a,b\nx,0.5,1\nTotal,0.5,1', /line 3: the row "Total"/, { totals: 'skip' }, '[[0.5,1]]'],
  ['word,a,b\nx,0.5,1.5\nall,2.5,1.5', /line 3: the row "all"/, { totals: 'scores' }, '[[0.5,1.5],[2.5,1.5]]'],
  ['word,a,b\nGrand Total,0.5,1.5\nx,0.5,1.5', /line 2: the row "Grand/, { totals: 'skip' }, '[[0.5,1.5]]'],
  [',a,b\n0,0.5,1.5\nmean,0.5,1.5\nstd,0.0,0.0', /line 3: the row "mean"/, { totals: 'skip' }, '[[0.5,1.5]]'],
  ['-0,5', /one score or two/, { decimalMark: 'comma' }, '[[-0.5]]'],
  ['1,05\n', /one score or two/, { separator: 'comma' }, '[[1,5]]'],
  ['1,5\n2,25', /one score or two/, { separator: 'comma' }, '[[1,5],[2,25]]'],
  ['logit\n-7\n1,5\n2,5E-1', /line 3: .* one score or two/, { decimalMark: 'comma' }, '[[-7,1.5,0.25]]'],
  ['-0,5,-1,25', /could mark decimals/, { separator: 'comma' }, '[[0,5,-1,25]]'],
  ['1,5, 2,25', /could mark decimals/, { separator: 'comma' }, '[[1,5,2,25]]'],
])('%j is refused as doubtful, and a flag settles it', async (text, doubt, flags, rows) => {
  await expect(read(text)).rejects.toMatchObject({ code: 'BAD_FILE', message: expect.stringMatching(doubt) });
  expect(JSON.stringify(await read(text, flags))).toBe(rows);
});

test.each([
  ['k0,k1,k2\n0,0.5,1.5\n1,2.5,3.5', '[[0,0.5,1.5],[1,2.5,3.5]]'],
  ['word,a,b\nall,0.5,1.5\nmen,2.5,1.5', '[[0.5,1.5],[2.5,1.5]]'],
  ['1,2,3\n2,3,4\n3,4,5\n4,5,6', '[[1,2,3],[2,3,4],[3,4,5],[4,5,6]]'],
  ['a,b\n1,5\n2,25', '[[1,5],[2,25]]'],
  ['1,5', '[[1,5]]'],
  ['[1. 2. 3.\n 4. 5.]', '[[1,2,3,4,5]]'],
  ['[[1 2\n3 4]]', '[[1,2,3,4]]'],
  ['1.5,2.5\n1.5,2.5\n1.5,2.5\n1.5\n', '[[1.5,2.5],[1.5,2.5],[1.5,2.5],[1.5]]'],
])('%j leaves no doubt, and is read', async (text, rows) => {
  expect(JSON.stringify(await read(text))).toBe(rows);
});

test('an array of one column is read as NumPy would, with a hint at --transpose', async () => {
  const warnings: string[] = [];
  expect(await read('[[1], [2]]', {}, (message) => warnings.push(message))).toHaveLength(2);
  expect(warnings.join('\n')).toMatch(/each row has one score/);
});

test.each<[string, RegExp, ReadFlags?]>([
  ['[[1. 2. ... 8. 9.]]', /cut short/],
  ['tensor([[1., 2.],\n ...,\n [3., 4.]])', /cut short/],
  ['   a    b  ...    z\nx  1.5  2.5  ...  3.5\ny  1.5  2.5  ...  3.5', /cut short/],
  ['tensor([1., 2.]', /ends inside an array/],
  ['tensor([1., 2.])*2', /follows the array/],
  ['[1 2\n3 4]', /one row or several/],
  ['1.5,2.5\n1.5,2.5\n1.5,2.5\n1.', /line 4: .* may be cut short/],
  ['[1,5 2,5]', /a comma is missing/],
  ['[1 2; 3 4]', /"2;" is not a score/],
  ['(1,5)\n(2,3)', /holds no scores|not a score/],
  [',1.5,2.5\n3.5,4.5,5.5', /the cell is empty/],
  ['x,1.5f,2\ny,3.5,4\nz,1.5,2', /a heading or a row with a mistake/],
  ['word,a,b\nx,0.5,1\nMeasured in May', /line 3: .* has no scores/],
  ['0\n0.5\n1.5', /column numbers or scores/],
  ['-0,5\n1,05', /one score or two/],
  [',,0\n0,0,0.5\n0,1,1.5\n1,0,2.5', /one row or several/],
  ['1.5;2', /does not fit --decimal-mark comma/, { decimalMark: 'comma' }],
  ['1,2,3\n4', /unequal length/, { transpose: true }],
  ['[[1, 2]]', /--skip-columns means nothing/, { skipColumns: [1] }],
  ['1,2', /--array means nothing/, { array: 'x' }],
])('%j is refused with its cause', async (text, message, flags) => {
  await expect(read(text, flags)).rejects.toThrow(message);
});

const INPUTS = join(PACKAGE_ROOT, '..', 'shared', 'inputs');

describe.skipIf(!existsSync(INPUTS))('files that pandas, NumPy and safetensors wrote (needs ../shared/inputs)', () => {
  const scores = [-1.5, -2.25, -0.5, -7, -3.125, -0.25, -4.625, -6.875, -0.75, -6, -2.5, -1.5];
  const load = (file: string, flags?: ReadFlags) => loadScores(join(INPUTS, file), { range: [-8, 8], ...flags });
  const expected = (rows: number) => ({ scores: Float64Array.from(scores.slice(0, 4 * rows)), rows, dim: 4 });

  test.each([
    ...['saved-twice', 'two-level-index', 'named-index', 'text-index'].map((kind) => `pandas-${kind}.csv`),
    ...['scores.npz', 'scores.safetensors', 'numpy-printed.txt', 'bracket-negatives.csv'],
  ])('%s gives the table', async (file) => expect(await load(file)).toEqual(expected(3)));

  test.each(['numpy-vector.txt', 'pandas-series.csv'])('%s gives one row', async (file) => {
    expect(await load(file)).toEqual(expected(1));
  });

  test('a header of whole numbers is named, and a flag settles it', async () => {
    await expect(load('pandas-integer-header.csv')).rejects.toThrow(/line 1: .*--skip-lines 1/);
    expect(await load('pandas-integer-header.csv', { skipLines: 1 })).toEqual(expected(3));
  });
});
