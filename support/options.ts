// Checks the names in the options of the public functions. A misspelt name must not quietly give another result.
import { CiphermaxError } from './errors.js';
import { warn, type Listeners } from './progress.js';

const LISTENERS = ['onProgress', 'signal'] as const;
const KEYS = ['params', 'keys', 'threads', ...LISTENERS] as const;
const WORKER = [...KEYS, 'redis', 'device'] as const;
const SERVICE = [...WORKER, 'client', 'simulate'] as const;
const RANGES = ['profile', 'range', 'onOutOfRange'] as const;
const GATEWAY = ['server', 'token'] as const;
const BATCH = ['out', 'model', 'dtype', 'host', 'maxNewTokens', 'batchSize', 'groups', 'format'] as const;

/** The options of each public function. A call of `checkOptionNames` does not compile while one is missing here. */
const OPTIONS = {
  createSoftmax: [...SERVICE, 'mergeWait'],
  softmax: ['range', 'dim', 'causal', 'algorithm', 'bits', 'signal'],
  withEncryptedSoftmax: [...SERVICE, 'mergeWait', ...RANGES],
  withEncryptedSession: [...SERVICE, 'mergeWait', ...RANGES, 'samples', 'sessionOptions'],
  runBatch: [...SERVICE, ...RANGES, ...BATCH, 'chat', 'encrypt', 'prefix', 'context', 'isolate', 'task', ...GATEWAY],
  withEncryptedModel: [...SERVICE, 'mergeWait', 'prefix', 'context', ...GATEWAY],
  planSoftmax: ['rows', 'dim', 'range', 'mask', 'algorithm', 'bits', 'levelsLeft', 'params'],
  compile: ['samples', 'ranges', 'bits', 'params', ...LISTENERS],
  makeKeys: ['refresh'],
  openClient: [...KEYS, 'client', 'sealSecretKey'],
  openEvaluator: WORKER,
  encrypt: ['level', 'scale'],
  decrypt: ['bits'],
} as const;

type Owner = keyof typeof OPTIONS;
type Listed<O extends Owner, T> = T & Record<Exclude<keyof T, (typeof OPTIONS)[O][number]>, 'missing from OPTIONS'>;

const ALL_OPTIONS: ReadonlySet<string> = new Set(Object.values(OPTIONS).flat());

/**
 * Programs pass one object to several functions, so another function's option only draws a warning. These are the
 * exceptions, where leaving it out would give other numbers than the caller asked for.
 */
const NEVER_IGNORED: Partial<Record<Owner, readonly string[]>> = {
  createSoftmax: ['mask', 'scale'],
  softmax: ['mask', 'scale'],
  planSoftmax: ['causal', 'scale'],
  withEncryptedSoftmax: ['mask', 'scale'],
  withEncryptedSession: ['mask', 'scale'],
  withEncryptedModel: ['mask', 'scale'],
  runBatch: ['mask', 'scale'],
};

interface OtherResult {
  /** Matches names in lower case, without `_` and `-`. */
  readonly names: RegExp;
  /** Values that ask for what happens anyway. */
  readonly neutral: readonly unknown[];
  readonly remedy: string;
}

/** What other libraries' softmax and generation functions take. */
const OTHER_RESULTS: readonly OtherResult[] = [
  {
    names: /mask(s|ed|ing)?$|^mask|ca(us|su)al|^(where|lengths|validlens?|(sliding)?window(size)?)$/,
    neutral: [],
    remedy: 'A softmax call masks by `causal` or by scores of -Infinity, a plan by `mask`, and a model by its inputs.',
  },
  {
    names: /^(temp|temp[a-z]{0,3}ture|tau|beta|(softmax|sm)?scal(e|ing)(factor)?)$/,
    neutral: [1],
    remedy: "Scale the scores and their range yourself. A pipeline takes `temperature` in the host's own call.",
  },
  { names: /^(axis|axes)$/, neutral: [-1, 1], remedy: 'The softmax runs along each row. Transpose the scores first.' },
  { names: /^(log|logsoftmax|logprobs)$/, neutral: [], remedy: 'Take the logarithm of the result yourself.' },
  { names: /^((attn|attention)?bias|softcap|dropout)$/, neutral: [0], remedy: 'Apply it to the scores yourself.' },
  {
    names: /^(dosample|topk|topp|numbeams|repetitionpenalty|maxtokens|maxlength)$/,
    neutral: [1],
    remedy: "A pipeline takes it in the host's own call. `runBatch` is greedy, and adds `maxNewTokens` tokens.",
  },
];

const plain = (name: string): string => name.toLowerCase().replace(/[_-]/g, '');

/** Whether `edits` slips turn a into b. A slip adds, drops or changes a letter, or swaps two neighbours. */
function isWithin(a: string, b: string, edits: number): boolean {
  if (a === b) return true;
  if (edits === 0) return false;
  let same = 0;
  while (a[same] === b[same]) same++;
  const skipping = (inA: number, inB: number): boolean => isWithin(a.slice(same + inA), b.slice(same + inB), edits - 1);
  const swapped = a[same] === b[same + 1] && a[same + 1] === b[same];
  return skipping(1, 0) || skipping(0, 1) || skipping(1, 1) || (swapped && skipping(2, 2));
}

/** Two slips would make other words of short names, as `port` of `host`. */
const isClose = (name: string, option: string): boolean =>
  isWithin(plain(name), plain(option), option.length < 8 ? 1 : 2);

/** Why a name that is not one of the owner's must be refused, if it must. */
function objectionTo(owner: Owner, name: string, value: unknown): string | undefined {
  if (ALL_OPTIONS.has(name)) {
    const twin = OPTIONS[owner].find((option) => `${option}s` === name || option === `${name}s`);
    if (twin) return `Did you mean \`${twin}\`?`;
    if (!NEVER_IGNORED[owner]?.includes(name)) return undefined;
  } else {
    const meant = OPTIONS[owner].find((option) => isClose(name, option));
    if (meant) return `Did you mean \`${meant}\`?`;
  }
  const other = OTHER_RESULTS.find(({ names }) => names.test(plain(name)));
  return other && ![null, false, ...other.neutral].includes(value) ? other.remedy : undefined;
}

/** The warnings that each listener has had. */
const heard = new WeakMap<object, Set<string>>();

function warnOnce(message: string, onProgress: Listeners['onProgress']): void {
  if (typeof onProgress !== 'function') return warn(message);
  const messages = heard.get(onProgress) ?? new Set();
  if (!messages.has(message)) warn(message, onProgress);
  heard.set(onProgress, messages.add(message));
}

/** Refuses a name that is close to a real option, or that asks for another result. Warns once of any other. */
export function checkOptionNames<O extends Owner, T extends object>(
  owner: O,
  options: Listed<O, T>,
  onProgress = (options as Listeners | undefined)?.onProgress,
): void {
  // The function itself says what it expected in place of these.
  if (typeof options !== 'object' || options === null || Array.isArray(options)) return;
  const known: readonly string[] = OPTIONS[owner];
  const unknown = Object.entries(options).filter(([name, value]) => value !== undefined && !known.includes(name));
  const fault = (name: string): string => `\`${name.slice(0, 80)}\` is not an option of ${owner}.`;
  for (const [name, value] of unknown) {
    const objection = objectionTo(owner, name, value);
    if (objection) throw new CiphermaxError('BAD_ARGUMENT', `${fault(name)} ${objection}`);
  }
  for (const [name] of unknown) warnOnce(`${fault(name)} Its options are ${known.join(', ')}.`, onProgress);
}
