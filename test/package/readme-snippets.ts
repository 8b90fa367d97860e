// Runs the README's programs in the current folder, where `ciphermax` must resolve, on the parameters named.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const readme = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
const snippets = [...readme.matchAll(/```js\n(.*?)```/gs)].map(([, code]) => code);
const options = JSON.stringify({ params: process.argv[2] });
const demo = "new URL('../models/demo', import.meta.resolve('ciphermax')).pathname";
const encoder = JSON.stringify(fileURLToPath(new URL('../fixtures/pipelines/bare', import.meta.url)));
const expected = [/Once upon a time.+/, /\[ 2, 16 \]/, /0\.0900.*0\.2447.*0\.6652/s];

assert.equal(snippets.length, expected.length);
snippets.forEach((snippet, index) => {
  const code = snippet
    .replace('createSoftmax()', `createSoftmax(${options})`)
    .replace('(transformers)', `(transformers, ${options})`)
    .replace("'./my-model'", demo)
    .replace("'sentence-transformers/all-MiniLM-L6-v2'", encoder);
  const output = execFileSync(process.execPath, ['--input-type=module', '--eval', code], { encoding: 'utf8' });
  assert.match(output, expected[index]);
});
console.log(`${snippets.length} snippets ran.`);
