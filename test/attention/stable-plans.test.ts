import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { partOf, planSoftmax } from '../../attention/block/softmax-plan.js';
import { keysOf } from '../../attention/service/needs.js';
import { keysOfShape } from '../../cli/shape.js';
import { keyName, type KeyId } from '../../he/keys/key-id.js';
import { paramsNamed } from '../../he/params.js';

const stored: any[] = JSON.parse(readFileSync('test/fixtures/plans-v1.json', 'utf8'));
const namesOf = (ids: KeyId[]) => ids.map(keyName).sort().join(' ');

test.each(stored)(
  'scores and keys that the first release made for $shape still fit its plan',
  async ({ shape, input, keys }) => {
    const [params, plan] = [paramsNamed(), planSoftmax(shape)];
    expect(plan.input).toEqual(input);
    expect(namesOf(keysOf(params, [partOf(plan, params)]))).toBe(keys);
    expect(namesOf(await keysOfShape(params, shape))).toBe(keys);
  },
);
