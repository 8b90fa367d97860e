import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { openCheckpoint } from '../../../models/files/weights.js';
import { PACKAGE_ROOT } from '../../../support/paths.js';
import { worstError } from '../../compare.js';
import { openReference } from './reference.js';

const STORIES = join(PACKAGE_ROOT, '../shared/models/stories260K-hf');

test.skipIf(!existsSync(STORIES))('the reference agrees with PyTorch on stories260K (needs ../shared)', () => {
  const reference = openReference(STORIES);
  expect(openCheckpoint(STORIES).config).toMatchObject({ width: 64, heads: 8, kvHeads: 4, headDim: 8, hidden: 172 });
  for (const { ids, logits, greedy } of JSON.parse(readFileSync(join(STORIES, 'reference.json'), 'utf8'))) {
    expect(worstError(reference.logits(ids), logits)).toBeLessThan(1e-4);
    expect(reference.greedy(ids, 4)).toEqual(greedy.slice(0, 4));
  }
});
