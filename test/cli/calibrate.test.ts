import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { loadProfile } from '../../plugin/softmax/profile.js';
import { HOSTS, loadGenerator } from '../plugin/support.js';
import { spawnCli } from './spawn-cli.js';

const SAMPLE = 'The miller had three sons.\n\nThe youngest was left with nothing but a cat, and he was sad.\n';
const scratch = (name: string) => join(process.env.CIPHERMAX_CACHE!, name);

function calibrate(content: string | Buffer, ...flags: string[]) {
  writeFileSync(scratch('sample.txt'), content);
  return spawnCli('cli/main.ts', ['calibrate', scratch('sample.txt'), ...flags]).ended;
}

describe('ciphermax calibrate', () => {
  it('writes a profile with a shift for each head, which the plugin then follows', async () => {
    const out = scratch('profile.json');
    expect(await calibrate(SAMPLE, '--out', out)).toMatchObject({ code: 0, stdout: '' });
    const { sessions, vocabulary } = loadProfile(out);
    expect(sessions.model.map(({ shifts }) => shifts.length)).toEqual([4, 4]);

    const { generate, service } = await loadGenerator(HOSTS[0], { profile: out });
    await generate('The miller had', { max_new_tokens: 1, add_special_tokens: true });
    const widths = [...sessions.model, vocabulary!].map(({ width }) => width);
    expect(service.requests.map(({ range }) => -range[0])).toEqual(widths);
  });

  it('gives the same profile for a sample that Windows saved, and another for other text', async () => {
    const { stdout } = await calibrate(SAMPLE);
    const windows = Buffer.from(`\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(await calibrate(windows)).toMatchObject({ code: 0, stdout });
    expect(JSON.parse((await calibrate('1 + 1')).stdout)).not.toEqual(JSON.parse(stdout));
  });

  it.for([
    [' \n', 'holds no text'],
    [Buffer.from('caf\xe9 au lait', 'latin1'), 'Save it as UTF-8'],
  ] as const)('refuses a sample with the cause and writes nothing, case %#', async ([content, message]) => {
    const result = await calibrate(content, '--out', scratch('none.json'));
    expect(result).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
    expect(existsSync(scratch('none.json'))).toBe(false);
  });
});
