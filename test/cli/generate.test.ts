import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { spawnCli } from './spawn-cli.js';

const generate = (...args: string[]) => spawnCli('cli/main.ts', ['generate', ...args]).ended;
const PROFILE = ['--profile', join(PACKAGE_ROOT, 'test', 'fixtures', 'profile-v1.json')];

describe('ciphermax generate', () => {
  it('gives the plain tokens on ciphertexts, with one call a layer and one a token', async () => {
    const flags = ['--max-new-tokens', '2', '--params', 'insecure-n12', '--threads', '1', '--compare', '--json'];
    const { code, stdout, stderr } = await generate('Once upon a time', ...flags);
    expect(code, stderr).toBe(0);
    const { text, stats, simulated, compare } = JSON.parse(stdout);
    expect(text).toMatch(/^Once upon a time.+/);
    expect(compare).toMatchObject({ plainText: text, sameTokens: true });
    expect(compare.worstBits).toBeGreaterThan(12);
    expect(compare.worstBits).toBeLessThan(45);
    expect({ simulated, ...stats }).toMatchObject({ simulated: false, attentionCalls: 4, tokenCalls: 2 });
    expect(stderr).not.toContain('Once upon');
  });

  it('says so when it only simulates, and keeps the spaces of the prompt, on the older host too', async () => {
    const flags = ['--max-new-tokens', '1', '--simulate', '--compare', '--host', 'xenova'];
    const { stdout, stderr } = await generate(' The  wolf ,', ...flags);
    expect(stdout).toMatch(
      /^simulated: ( The {2}wolf ,.+)\nplain: +\1\nThe tokens are the same\.\nWorst softmax error/,
    );
    expect(stderr).toContain('Nothing is encrypted');
  });

  it.for([
    [['--model', 'no such/folder/here'], 'a folder with a config.json'],
    [['--dtype', 'q4'], 'a file for --dtype'],
    [['--max-new-tokens', '100000', ...PROFILE], "do not fit the model's context"],
    [['--profile', 'package.json'], 'is not a ciphermax profile'],
    [['--compare', '--top-k', '3'], 'cannot be used with'],
  ] as const)('refuses %j with the cause', async ([flags, message]) => {
    const result = await generate('The wolf', '--simulate', ...flags);
    expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining(message) });
  });
});
