import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll } from 'vitest';

fc.configureGlobal({ seed: 2024, numRuns: 30 });

// No test touches the user's own cache.
const cache = mkdtempSync(join(tmpdir(), 'ciphermax-test-'));
process.env.CIPHERMAX_CACHE = cache;
process.env.ORT_DISABLE_TELEMETRY = '1';
afterAll(() => rmSync(cache, { recursive: true, force: true }));
