// Finds the masks of a graph without running it: which large constants reach a softmax, and what decides where they
// go. The worker sees every mask, so one that the tokens decide tells it something of them.
import { isSoftmax } from './audit.js';
import { type Extremes, nodeExtremes, weightExtremes } from './constants.js';
import { unfuse } from './fused/index.js';
import { type Graph, type Model, type Node, reads, sortNodes, subgraphs } from './graph.js';
import { MASKED_BELOW } from './mask.js';

/** A way in which a value depends on the contents of an input. */
export interface Dependence {
  readonly input: string;
  /** Set if all that matters is where the input equals this token, as with padding. */
  readonly token?: number;
}

export interface Masks {
  /** The constants that the graph masks with. */
  readonly constants: readonly number[];
  /** What decides the masked places, beside shapes and public inputs. */
  readonly dependences: readonly Dependence[];
}

/** A large constant on its way to a softmax. */
interface Candidate {
  readonly value: number;
  /** False while it stands at every place, which makes it an offset and no mask. */
  readonly placed: boolean;
  readonly dependences: readonly Dependence[];
}

/** What is known of one value of the graph. The functions are lazy, so that no layer's weights are read. */
interface Trace {
  readonly dependences: readonly Dependence[];
  /** Whether the inputs reach it through comparisons only, so that it holds flags and no measurements. */
  readonly isFlag: boolean;
  /** Whether it is a private input, at most rearranged. */
  readonly isInput: boolean;
  /** Its one value, if it is a constant that is the same at every place. */
  scalar(): number | undefined;
  candidates(): readonly Candidate[];
}

/** Inputs that hold lengths, positions and the caller's own masks. The worker learns those from any mask. */
const PUBLIC_INPUT = /mask|position|seqlen|length|^total|^use_cache|^num_logits/i;
const COMPARES = /^(Equal|Less|Greater|LessOrEqual|GreaterOrEqual|IsNaN|IsInf|Not|And|Or|Xor|Sign)$/;
/** Operators that keep their first input's values, in another type or shape. */
const REARRANGES = /^(Identity|Cast|CastLike|Reshape|Flatten|Squeeze|Unsqueeze|Transpose|Expand|Tile|Slice|Split)$/;
const OFFSETS = /^(Add|Sum|Min|Max|Clip)$/;
/** Operators that put values at some places, with the input that says which. */
const SELECTOR: Readonly<Record<string, number | undefined>> = {
  Where: 0,
  Gather: 1,
  GatherND: 1,
  GatherElements: 1,
  ScatterND: 1,
  ScatterElements: 1,
  Trilu: 1,
  Pad: 1,
  Concat: -1,
};

export function traceMasks(model: Model): Masks {
  const scope = new Map<string, Trace>();
  for (const { name } of model.graph.inputs) {
    if (!PUBLIC_INPUT.test(name))
      scope.set(name, { ...PUBLIC, dependences: [{ input: name }], isFlag: false, isInput: true });
  }
  const scores: Trace[] = [];
  traceGraph(model, model.graph, scope, scores);
  const masks = scores
    .flatMap((trace) => trace.candidates())
    .filter((mask) => mask.placed && mask.value <= MASKED_BELOW);
  return {
    constants: [...new Set(masks.map(({ value }) => value))],
    dependences: distinct(masks.flatMap(({ dependences }) => dependences)),
  };
}

const PUBLIC: Trace = { dependences: [], isFlag: true, isInput: false, scalar: () => undefined, candidates: () => [] };

/** Returns the traces of the graph's outputs, and adds those of its softmaxes' inputs to `scores`. */
function traceGraph(model: Model, graph: Graph, outer: ReadonlyMap<string, Trace>, scores: Trace[]): Trace[] {
  const scope = new Map(outer);
  const traceOf = (name: string): Trace => scope.get(name) ?? PUBLIC;
  for (const weight of graph.weights)
    scope.set(
      weight.name,
      constant(() => weightExtremes(weight)),
    );
  for (const node of sortNodes(unfuse(model, graph))) {
    if (isSoftmax(node)) scores.push(traceOf(node.inputs[0]));
    const own = traceNode(node, node.inputs.map(traceOf), reads(node).map(traceOf));
    const branches = node.op === 'If' ? subgraphs(node).map((branch) => traceGraph(model, branch, scope, scores)) : [];
    node.outputs.forEach((name, i) => {
      const results = branches.map((outputs) => outputs[i] ?? PUBLIC);
      if (name) scope.set(name, results.length > 0 ? traceBranches(traceOf(node.inputs[0]), results) : own);
    });
  }
  return graph.outputs.map(({ name }) => traceOf(name));
}

function constant(read: () => Extremes | undefined): Trace {
  const extremes = once(read);
  const scalar = (): number | undefined =>
    extremes()?.lowest === extremes()?.highest ? extremes()?.lowest : undefined;
  const candidates = (): Candidate[] =>
    [...new Set(Object.values(extremes() ?? {}) as number[])]
      .filter((value) => Math.abs(value) >= -MASKED_BELOW)
      .map((value) => ({ value, placed: scalar() === undefined, dependences: [] }));
  return { ...PUBLIC, scalar, candidates };
}

function traceBranches(condition: Trace, results: readonly Trace[]): Trace {
  const candidates = (): Candidate[] =>
    dependOn(
      results.flatMap((result) => result.candidates()),
      condition,
    );
  return { ...combine([condition, ...results]), candidates: once(candidates) };
}

/** `sources` are the inputs and what the node's subgraphs read from outside. */
function traceNode(node: Node, inputs: readonly Trace[], sources: readonly Trace[]): Trace {
  const { op } = node;
  if (op === 'Shape' || op === 'Size') return PUBLIC;
  if (op === 'Constant' || op === 'ConstantOfShape') return constant(() => nodeExtremes(node));
  if (op === 'CastLike') return inputs[0];
  const trace = combine(sources);
  if (REARRANGES.test(op)) {
    const isInput = inputs[0].isInput && trace.dependences.length === 1;
    return {
      ...trace,
      isInput,
      scalar: inputs[0].scalar,
      candidates: once(() => dependOn(inputs[0].candidates(), combine(inputs.slice(1)))),
    };
  }
  if (!COMPARES.test(op)) return { ...trace, candidates: once(() => fewest(candidatesOf(op, inputs))) };
  const input = op === 'Equal' ? inputs.find(({ isInput }) => isInput) : undefined;
  const token = input && inputs.find((other) => other !== input)?.scalar();
  const dependences = token === undefined ? trace.dependences : [{ input: input!.dependences[0].input, token }];
  return { ...trace, dependences, isFlag: true };
}

function combine(traces: readonly Trace[]): Trace {
  const dependences = distinct(traces.flatMap((trace) => trace.dependences));
  return { ...PUBLIC, dependences, isFlag: traces.every(({ isFlag }) => isFlag) };
}

/** Any operator that is not named here, such as MatMul, mixes its input up so that it is a mask no more. */
function candidatesOf(op: string, inputs: readonly Trace[]): readonly Candidate[] {
  const [a, b] = inputs;
  if (OFFSETS.test(op)) return (op === 'Clip' ? [a] : inputs).flatMap((input) => input.candidates());
  if (op === 'Neg') return scaled(a.candidates(), -1);
  if (op === 'Sub') return [...a.candidates(), ...scaled(b.candidates(), -1)];
  if (op === 'Log' || op === 'Reciprocal') return infinities(a);
  if (op === 'Div') return [...scaled(a.candidates(), 1 / (b.scalar() ?? 1)), ...infinities(b)];
  if (op === 'Mul') return [...multiplied(a, b), ...multiplied(b, a)];
  const selector = SELECTOR[op];
  if (selector === undefined) return [];
  const values = inputs.flatMap((input, i) => (i === selector ? [] : input.candidates()));
  return dependOn(values.map(place), inputs[selector] ?? PUBLIC);
}

/** A flag of 0 has an infinite logarithm and reciprocal. */
function infinities(flags: Trace): Candidate[] {
  if (!flags.isFlag || flags.dependences.length === 0) return [];
  return [-Infinity, Infinity].map((value) => ({ value, placed: true, dependences: flags.dependences }));
}

function multiplied(trace: Trace, factor: Trace): readonly Candidate[] {
  const own = trace.candidates();
  if (own.length === 0) return own;
  const scalar = factor.scalar();
  if (scalar !== undefined) return scaled(own, scalar);
  // Flags may be 0 and 1, or 0 and -1. A positive constant times a measurement is a mere scale.
  return dependOn((factor.isFlag ? [...own, ...scaled(own, -1)] : own).map(place), factor);
}

const place = (candidate: Candidate): Candidate => ({ ...candidate, placed: true });

const scaled = (candidates: readonly Candidate[], factor: number): Candidate[] =>
  candidates.map((candidate) => ({ ...candidate, value: candidate.value * factor }));

const dependOn = (candidates: readonly Candidate[], { dependences }: Trace): Candidate[] =>
  candidates.map((candidate) => ({ ...candidate, dependences: distinct([...candidate.dependences, ...dependences]) }));

/** One dependence on an input's whole contents stands for all, which keeps the lists short behind a cache's inputs. */
function distinct(dependences: readonly Dependence[]): Dependence[] {
  const whole = dependences.find(({ token }) => token === undefined);
  return whole ? [whole] : [...new Map(dependences.map((one) => [`${one.token} ${one.input}`, one])).values()];
}

/** Paths that part and meet again would double the list each time. */
const fewest = (candidates: readonly Candidate[]): Candidate[] => [
  ...new Map(candidates.map((one) => [`${one.value} ${one.placed} ${JSON.stringify(one.dependences)}`, one])).values(),
];

function once<T>(compute: () => T): () => T {
  let result: [T] | undefined;
  return () => (result ??= [compute()])[0];
}
