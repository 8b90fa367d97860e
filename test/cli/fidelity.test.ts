import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { spawnCli } from './spawn-cli.js';

const TEXT = 'The old woman went into the wood, and there she found a little house.';

function fidelity(text: string, ...flags: string[]) {
  const { child, ended } = spawnCli('cli/main.ts', ['fidelity', '-', '--simulate', ...flags]);
  child.stdin.end(text);
  return ended;
}

describe('ciphermax fidelity', () => {
  it('writes JSON and a page that agree, are marked as simulated, and hold nothing of the text', async () => {
    const html = join(process.env.CIPHERMAX_CACHE!, 'report.html');
    const { code, stdout, stderr } = await fidelity(TEXT, '--max-tokens', '12', '--json', '--html', html);
    expect(code, stderr).toBe(0);
    expect(stderr).toMatch(/Using the first 12 of \d+ tokens/);
    const report = JSON.parse(stdout);
    expect(report).toMatchObject({
      version: 1,
      params: 'n16',
      simulated: true,
      tokens: 12,
      language: { top1Agreement: 1 },
    });
    expect(report.output.relativeError).toBeGreaterThan(0);
    expect(report.output.relativeError).toBeLessThan(1e-3);

    const page = readFileSync(html, 'utf8');
    expect(page).toContain('SIMULATED');
    expect(report.layers).toHaveLength(3);
    for (const { worstBits } of report.layers) expect(page).toContain(`<td>${worstBits.toFixed(1)}</td>`);
    expect(page + stdout + stderr).not.toContain('woman');
  });

  it('refuses a page that it cannot write before it does any work', async () => {
    const result = await fidelity(TEXT, '--html', join(process.env.CIPHERMAX_CACHE!, 'absent', 'report.html'));
    expect(result).toEqual({ code: 2, stdout: '', stderr: expect.stringMatching(/^[^\n]*Cannot write[^\n]*\n$/) });
  });
});
