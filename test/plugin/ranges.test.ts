import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { PACKAGE_ROOT } from '../../support/paths.js';
import { contextLength, forwardIds, generateIds, tokenize } from '../../plugin/host.js';
import { formatProfile, loadProfile } from '../../plugin/softmax/profile.js';
import { ladderWidth, ScoreSurvey } from '../../plugin/softmax/ranges.js';
import { UNLIKE_PROMPTS } from '../../scripts/models/unlike-prompts.js';
import { hasSharedModels, HOSTS, loadGenerator, MODEL, SHARED_MODELS, testService } from './support.js';

const FIXTURE = join(PACKAGE_ROOT, 'test', 'fixtures', 'profile-v1.json');
const fixtureText = readFileSync(FIXTURE, 'utf8');
const fixture = JSON.parse(fixtureText);

function saved(content: string | Buffer) {
  const path = join(process.env.CIPHERMAX_CACHE!, 'profile.json');
  writeFileSync(path, content);
  return path;
}

describe('a fitted range', () => {
  it('has the narrowest width of the ladder that is wide enough', () => {
    const ladder = [8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096].flatMap((width) => [width, 1.5 * width]);
    const widths = fc.oneof(fc.double({ min: 0.1, max: 4096, noNaN: true }), fc.constantFrom(...ladder));
    fc.assert(fc.property(widths, (width) => ladderWidth(width) === ladder.find((step) => step >= width)));
  });

  it('holds every score seen, with room on both sides', () => {
    const head = fc.array(fc.integer({ min: -900, max: 900 }), { minLength: 3, maxLength: 3 });
    const property = fc.property(fc.array(head, { minLength: 1, maxLength: 4 }), (heads) => {
      const survey = new ScoreSurvey();
      survey.add({ scores: Float64Array.from(heads.flat()), dim: 3, heads: heads.length, rowsPerHead: 1 });
      const { width, shifts } = survey.fit('a layer');
      return heads.every((scores, h) => scores.every((x) => x < shifts[h] - 3 && x > shifts[h] - width + 3));
    });
    fc.assert(property);
  });

  it("for a user's text is the same for scores that differ a little, and still holds them", () => {
    const fit = (scores: number[], roundsOutward: boolean) => {
      const survey = new ScoreSurvey();
      survey.add({ scores: Float64Array.from(scores), dim: 2, heads: 1, rowsPerHead: 1 });
      return survey.fit('a layer', roundsOutward);
    };
    expect(fit([-130, 257], false)).not.toEqual(fit([-129, 263], false));
    for (const scores of [
      [-130, 257],
      [-129, 263],
    ])
      expect(fit(scores, true)).toEqual({ width: 768, shifts: [450] });
  });

  it('finds the heads where they share an axis with the batch', () => {
    const survey = new ScoreSurvey();
    for (const heads of [4, 6]) {
      survey.add({
        scores: Float64Array.from({ length: heads }, (_, i) => 100 * (i % 2)),
        dim: 1,
        heads,
        rowsPerHead: 1,
      });
    }
    expect(survey.fit('a layer')).toEqual({ width: 8, shifts: [4, 104] });
  });
});

describe('the default calibration', () => {
  it.for([
    ['the demo model', MODEL],
    ['stories260K', join(SHARED_MODELS, 'stories260K')],
  ])('holds on %s for prompts unlike its text', async ([, folder], { skip }) => {
    skip(folder !== MODEL && !hasSharedModels, 'the models of ../shared are absent');
    const { stock } = HOSTS[0];
    const { generate, service } = await loadGenerator(HOSTS[0], {}, testService(), folder);
    const { model, tokenizer } = generate;
    service.before = async () => service.requests.pop();
    for (const prompt of Object.values(UNLIKE_PROMPTS)) {
      const ids = tokenize(tokenizer, prompt).slice(0, contextLength(model, tokenizer) - 1);
      await forwardIds(stock, model, ids.slice(0, 1));
      await generateIds(stock, model, ids, { max_new_tokens: 1 });
    }
    expect(generate.encryption.stats.tokenCalls).toBe(Object.keys(UNLIKE_PROMPTS).length);
  });
});

describe('a profile', () => {
  it.for(HOSTS)('of version 1 sets the ranges on $name', async (host) => {
    const { generate, service } = await loadGenerator(host, { profile: FIXTURE });
    await generate('The wolf', { max_new_tokens: 1 });
    expect(service.requests.map(({ range }) => range)).toEqual([256, 384, 96].map((width) => [-width, 0]));
  });

  it('is written as it is read', () => {
    expect(formatProfile(loadProfile(FIXTURE))).toBe(fixtureText.replace(/\[(\d.*?)\]/g, '[ $1 ]'));
  });

  it.for(['utf8', 'utf16le'] as const)('is read with a byte-order mark in %s', (encoding) => {
    expect(loadProfile(saved(Buffer.from(`\ufeff${fixtureText}`, encoding)))).toEqual(fixture);
  });

  it.for([
    [fixtureText.replace('"version": 1', '"version": 2'), 'UNKNOWN_VERSION', 'version 2'],
    [fixtureText.replace('384', '9999'), 'BAD_FILE', 'sessions.model.1.width'],
    [fixtureText.slice(0, 50), 'BAD_FILE', 'is not valid JSON'],
    [fixtureText.replace('[48]', '[48],'), 'BAD_FILE', 'is not valid JSON at line 10'],
    ['', 'BAD_FILE', 'is empty'],
    ['[1, 2]', 'BAD_FILE', 'not a ciphermax profile'],
  ])('is refused with the cause, case %#', ([content, code, message]) => {
    const error = expect.objectContaining({ code, message: expect.stringContaining(message) });
    expect(() => loadProfile(saved(content))).toThrow(error);
  });

  it.for([
    [{ sessions: { model: [fixture.vocabulary] } }, 'it has 1 layers'],
    [{ sessions: { model: Array(2).fill({ width: 8, shifts: [1, 2] }) } }, 'it has 2 heads in layer 1 of 2'],
    [{ vocabulary: undefined }, 'no range for the vocabulary'],
  ] as const)('of another model is refused at load time, case %#', async ([change, message]) => {
    await expect(loadGenerator(HOSTS[0], { profile: { ...fixture, ...change } })).rejects.toThrow(message);
  });
});
