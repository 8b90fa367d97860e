// The fields of one entry of a batch: those that it uses, those that it must refuse, and the user's own notes.

/** One entry of a prompt file, as it was found. */
export interface Entry {
  /** As in "line 3". */
  readonly place: string;
  readonly id?: unknown;
  /** Text, or a list of messages. */
  readonly prompt?: unknown;
  readonly tools?: readonly object[];
  /** The second text, for a classifier of pairs. */
  readonly pair?: unknown;
  /** Its own limit, in place of the batch's. */
  readonly maxNewTokens?: number;
  /** The names of the fields that change nothing. */
  readonly unused?: readonly string[];
  /** Why the entry cannot be run. */
  readonly problem?: string;
}

interface OtherAnswer {
  /** Matches names in lower case, without `_`, `-` and spaces. */
  readonly names: RegExp;
  /** Values that ask for what happens anyway, as text. */
  readonly neutral?: RegExp;
  readonly remedy: string;
}

const GREEDY = 'A batch is greedy, and gives one answer a prompt. Remove the field.';
const ONE = /^1(\.0*)?$/;

/** Fields by which chat APIs and Python's pipelines ask for another answer. */
const OTHER_ANSWERS: readonly OtherAnswer[] = [
  {
    names: /^(max|min)(new|completion|output)?(tokens|length)$/,
    remedy: 'Remove it. --max-new-tokens limits all prompts.',
  },
  {
    names: /^(temperature|(presence|frequency)penalty|norepeatngramsize|minp)$/,
    neutral: /^0(\.0*)?$/,
    remedy: GREEDY,
  },
  { names: /^(n|topp|topk|numbeams|numreturnsequences|repetitionpenalty)$/, neutral: ONE, remedy: GREEDY },
  { names: /^(dosample|logprobs)$/, neutral: /^false$/i, remedy: GREEDY },
  { names: /^(logitbias|badwordsids|suppresstokens|responseformat|generationconfig|generatekwargs)$/, remedy: GREEDY },
  { names: /^stop(strings|sequences?)?$/, remedy: "A prompt stops at the model's end token. Remove the field." },
  { names: /^system(prompt|message)?$/, remedy: 'Give it as the first of "messages", with the role "system".' },
  { names: /^(tools|functions)$/, remedy: 'Give "tools" in JSON, as a list of objects.' },
  { names: /^(toolchoice|functioncall)$/, neutral: /^auto$/, remedy: 'The model chooses. Remove the field.' },
  {
    names: /^(chattemplate(kwargs)?|documents|enablethinking|addgenerationprompt|continuefinalmessage)$/,
    remedy: 'The chat template gets only "messages" and "tools". Remove the field.',
  },
];

/** Fields by which sentence-transformers, the pipelines and embedding APIs ask for another answer. */
const OTHER_ENCODINGS: readonly OtherAnswer[] = [
  {
    names: /^(pooling|normalize(embeddings)?|dimensions|truncatedim|promptname|truncation|max(seq)?length)$/,
    remedy: "The model's own files decide. Remove the field.",
  },
  { names: /^encodingformat$/, neutral: /^float$/, remedy: 'An embedding is a list of numbers. Remove the field.' },
  { names: /^(topk|functiontoapply|aggregationstrategy)$/, remedy: 'Every line has the same form. Remove the field.' },
];

/** What the entries of a task look like. */
export interface EntryForm {
  /** An encoder's entry is a text, which may be empty or have a pair, and never a chat. */
  readonly isForEncoder: boolean;
  /** What the text's field or column may be called. The first of these that is there counts. */
  readonly names: readonly string[];
  readonly otherAnswers: readonly OtherAnswer[];
}

export const PROMPT_FORM: EntryForm = { isForEncoder: false, names: ['prompt'], otherAnswers: OTHER_ANSWERS };
export const TEXT_FORM: EntryForm = {
  isForEncoder: true,
  names: ['text', 'sentence', 'input', 'prompt'],
  otherAnswers: OTHER_ENCODINGS,
};
export const PAIR_FIELD = 'text_pair';

export const isAbsent = (value: unknown): boolean => value === undefined || value === null || value === '';

/** The name of a column or a field, whatever its case and the space around it. `text_pair` may lack its `_`. */
export const fieldName = (text: string): string =>
  text
    .trim()
    .toLowerCase()
    .replace(/^text[ -]?pair$/, PAIR_FIELD);

export function fieldOf(value: unknown, name: string): unknown {
  if (typeof value !== 'object' || value === null) return undefined;
  return (value as Record<string, unknown>)[name] ?? Object.entries(value).find(([k]) => fieldName(k) === name)?.[1];
}

/** An entry from a JSON value, or from an item that the library was given. */
export function entryOf(value: unknown, place: string, form = PROMPT_FORM): Entry {
  if (typeof value === 'string') return { place, prompt: value };
  if (!isRecord(value)) return { place, problem: `This is neither text nor an object. ${writeAs(form)}` };
  if ('custom_id' in value && 'body' in value) return requestEntry(value, place, form);
  if (form.isForEncoder) return textEntry(value, place, form);
  const [id, prompt, messages, tools] = ['id', 'prompt', 'messages', 'tools'].map((name) => fieldOf(value, name));
  // Data sets that have both keep the answer in `messages`.
  const isChat = isAbsent(prompt) && !isAbsent(messages);
  if (isChat && !Array.isArray(messages))
    return { place, id, problem: 'The messages are not a list. Write them as [{"role": "user", "content": "..."}].' };
  const hasTools = Array.isArray(tools) && tools.length > 0 && tools.every(isRecord);
  const used = ['id', isChat ? 'messages' : 'prompt', ...(hasTools ? ['tools'] : [])];
  const entry = { place, id, prompt: isChat ? messages : prompt, tools: hasTools ? tools : undefined };
  return { ...entry, ...otherFields(Object.entries(value), used, form) };
}

const REQUEST_URLS = { decoder: ['/v1/chat/completions', '/v1/completions'], encoder: ['/v1/embeddings'] };

/** A line of one of OpenAI's batch files. Its `model` gives way to the batch's. */
function requestEntry(request: Record<string, unknown>, place: string, form: EntryForm): Entry {
  const { custom_id: id, url, body } = request;
  const urls = REQUEST_URLS[form.isForEncoder ? 'encoder' : 'decoder'];
  if (!urls.includes(String(url))) {
    const remedy = `This task takes ${urls.join(' and ')}. Change the "url", or --task.`;
    return { place, id, problem: `A batch cannot follow this "url". ${remedy}` };
  }
  if (!isRecord(body)) return { place, id, problem: 'The "body" is not an object. Put the request in it.' };
  const { max_tokens, max_completion_tokens, ...fields } = body as Record<string, unknown>;
  const limit = max_completion_tokens ?? max_tokens ?? undefined;
  if (limit !== undefined && !(Number.isSafeInteger(limit) && Number(limit) >= 1))
    return { place, id, problem: '"max_tokens" is not a whole number of at least 1. Mend it.' };
  const entry = entryOf({ ...fields, id: undefined, model: undefined }, place, form);
  return { ...entry, id, maxNewTokens: limit as number | undefined };
}

function textEntry(value: object, place: string, form: EntryForm): Entry {
  const name = form.names.find((each) => fieldOf(value, each) != null) ?? form.names[0];
  const used = ['id', name, PAIR_FIELD];
  const [id, prompt, pair] = used.map((each) => fieldOf(value, each));
  return { place, id, prompt, pair, ...otherFields(Object.entries(value), used, form) };
}

export const writeAs = ({ names }: EntryForm): string => `Write it as {"id": "a", "${names[0]}": "..."}.`;

/** What follows from the fields beside the `used` ones. */
export function otherFields(
  fields: readonly (readonly [name: string, value: unknown])[],
  used: readonly string[],
  { otherAnswers }: EntryForm,
): Pick<Entry, 'unused' | 'problem'> {
  const unused: string[] = [];
  for (const [name, value] of fields) {
    const isEmpty = isAbsent(value) || (typeof value === 'object' && Object.keys(value!).length === 0);
    // pandas saves its index under no name.
    if (isEmpty || !name || used.includes(fieldName(name))) continue;
    const other = otherAnswers.find(({ names }) => names.test(fieldName(name).replace(/[-_ ]/g, '')));
    if (!other) unused.push(name);
    else if (typeof value === 'object' || !other.neutral?.test(String(value)))
      return { problem: `A batch cannot follow this "${name}". ${other.remedy}` };
  }
  return { unused };
}

const isRecord = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
