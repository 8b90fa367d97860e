// Programs that reach the package by `require`, or from a bundle made as the manual says.
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, expect, test } from 'vitest';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { PACKAGE_ROOT } from '../../support/paths.js';

const folder = mkdtempSync(join(tmpdir(), 'ciphermax-app-'));
const modules = join(PACKAGE_ROOT, 'node_modules');
mkdirSync(join(folder, 'node_modules'));
symlinkSync(PACKAGE_ROOT, join(folder, 'node_modules', 'ciphermax'));
symlinkSync(join(modules, '@huggingface'), join(folder, 'node_modules', '@huggingface'));
afterAll(() => rmSync(folder, { recursive: true }));

const run = async (file: string, args: string[]) => (await promisify(execFile)(file, args, { cwd: folder })).stdout;

const APP = `
import * as transformers from '@huggingface/transformers';
import { withEncryptedSoftmax } from 'ciphermax';
import { planSoftmax } from 'ciphermax/he';

async function continueWith(host) {
  const generate = await host.pipeline('text-generation', ${JSON.stringify(DEMO_MODEL_FOLDER)}, { dtype: 'fp32' });
  const [{ generated_text: text }] = await generate('Once', { max_new_tokens: 1 });
  await generate.dispose();
  return { text, ...generate.encryption?.stats };
}
(async () => {
  const stock = await continueWith(transformers);
  const encrypted = await continueWith(withEncryptedSoftmax(transformers, { params: 'insecure-n12' }));
  console.log(JSON.stringify({ stock, encrypted, he: typeof planSoftmax }));
})();
`;

// The bundle is CommonJS, so this also loads both entries by `require`.
test("the manual's esbuild command gives a program that encrypts", async () => {
  const manual = readFileSync(join(PACKAGE_ROOT, 'docs', 'commands.md'), 'utf8');
  writeFileSync(join(folder, 'app.js'), APP);
  await run(join(modules, '.bin', 'esbuild'), /^npx esbuild (.*)$/m.exec(manual)![1].split(' '));
  expect(readFileSync(join(folder, 'out', 'app.cjs'), 'utf8')).toContain('require("ciphermax/he")');
  const { stock, encrypted, he } = JSON.parse(await run(process.execPath, ['out/app.cjs']));
  expect(encrypted).toMatchObject({ text: stock.text, tokenCalls: 1 });
  expect(he).toBe('function');
});
