import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, vi } from 'vitest';

fc.configureGlobal({ seed: 2024, numRuns: 30 });

// No test touches the user's own cache.
const cache = mkdtempSync(join(tmpdir(), 'ciphermax-test-'));
process.env.CIPHERMAX_CACHE = cache;
process.env.ORT_DISABLE_TELEMETRY = '1';
afterAll(() => rmSync(cache, { recursive: true, force: true }));

// A thread from the sources is compiled again at each start, which would add minutes to the whole run.
vi.mock('../support/threads.js', async (original) => {
  const { startThread } = await original<typeof import('../support/threads.js')>();
  const root = new URL('../', import.meta.url).href;
  return {
    startThread: (entry: URL, data: unknown) => startThread(new URL(entry.href.replace(root, `${root}dist/`)), data),
  };
});
