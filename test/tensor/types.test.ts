import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('right calls have their types, and wrong ones fail in the editor', () => {
  const flags = [
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'nodenext',
    '--target',
    'es2023',
    '--types',
    'node',
  ];
  const tsc = ['node_modules/typescript/bin/tsc', ...flags, 'test/tensor/typed-calls.ts'];
  expect(spawnSync(process.execPath, tsc, { encoding: 'utf8' })).toMatchObject({ stdout: '', status: 0 });
});
