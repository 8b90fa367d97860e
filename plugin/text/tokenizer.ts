// Builds the host's tokenizer from a model's folder. Its own loader would read fewer of the files, and not as Python does.
import { CiphermaxError } from '../../support/errors.js';
import { type Host, hostClass, type HostTokenizer, isOlderHost } from '../host.js';
import { frameCalls } from './framing.js';
import { renderChats } from './template.js';
import { readTokenizerFiles, SPECIAL_TOKENS } from './tokenizer-files.js';

/** With `isEncoder`, its call frames and cuts texts as Python's does. */
export function readTokenizer(host: Host, folder: string, isEncoder = false): HostTokenizer {
  try {
    const { json, config } = readTokenizerFiles(folder);
    const name = String(config.tokenizer_class).replace(/Fast$/, '');
    const named = name.endsWith('Tokenizer') && name !== 'AutoTokenizer' && hostClass<HostTokenizer>(host, name);
    // Merges are now saved as pairs, and the older host reads only the earlier form.
    if (isOlderHost(host)) json.model.merges &&= json.model.merges.map((merge) => [merge].flat().join(' '));
    const tokenizer = new (named || hostClass<HostTokenizer>(host, 'PreTrainedTokenizer')!)(json, config);
    if (isOlderHost(host)) fileByCodeUnits(tokenizer);
    const present = SPECIAL_TOKENS.filter((token) => config[token]);
    renderChats(tokenizer, Object.fromEntries(present.map((token) => [token, config[token]])));
    // The hosts give RoBERTa's second text a type that the model has no embedding for.
    if (isEncoder) frameCalls(host, tokenizer, json.post_processor?.type !== 'RobertaProcessing');
    return tokenizer;
  } catch (cause) {
    if (cause instanceof CiphermaxError) throw cause;
    const remedy = 'Download the model again, or try the other transformers.js package.';
    throw new CiphermaxError('BAD_FILE', `Cannot read the tokenizer in ${folder}. ${remedy}`, { cause });
  }
}

/** The older host files a unigram by its characters and seeks it by UTF-16 units, so it would never find an emoji. */
function fileByCodeUnits(tokenizer: object): void {
  const { trie, vocab } = (tokenizer as { model: { trie?: { push(units: string[]): void }; vocab: string[] } }).model;
  if (trie) for (const token of vocab) if (/[\u{10000}-\u{10FFFF}]/u.test(token)) trie.push(token.split(''));
}

export function noTokenizer(name: string): CiphermaxError {
  return new CiphermaxError(
    'BAD_FILE',
    `There is no tokenizer.json or vocab.txt in ${name}. Save the tokenizer beside the model.`,
  );
}
