import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { CiphermaxError } from '../../support/errors.js';
import { explainPathError } from '../../support/file-errors.js';
import { checkInPlace, hashPinned, pinFile, type PinnedFile } from '../../support/pinned-file.js';
import { ELEMENT_TYPES, subgraphs, unsupported } from './graph.js';
import type { Graph, Model, ValueInfo } from './graph.js';
import { maskTest, type MaskTest } from './mask.js';
import { type Dependence, traceMasks } from './mask-trace.js';
import { readModel } from './read.js';
import { writeModel } from './write.js';
import { fromRows, toRows } from './rows.js';
import type { ScoreRows } from './rows.js';
import { segmentOptions } from './runtime.js';
import type { ModelSource, Runtime, RuntimeSession, RuntimeTensor, SessionOptions, Tensors } from './runtime.js';
import { splitModel } from './split.js';
import type { SplitGraph, SegmentStep, GraphStep } from './split.js';

/** Computes the softmax of one layer in place of the runtime. */
export type LayerSoftmax = (layer: number, rows: ScoreRows) => Promise<Float64Array>;

type Values = Map<string, RuntimeTensor>;

/** Runs a model segment by segment, and hands each softmax between them to the caller. */
export class SplitSession {
  readonly inputs: readonly ValueInfo[];
  readonly outputs: readonly ValueInfo[];
  /** How the masks depend on the contents of private inputs. */
  readonly maskDependences: readonly Dependence[];
  private readonly isMasked: MaskTest;
  private readonly header: Uint8Array;
  private readonly graph: SplitGraph;
  private readonly sessions = new Map<SegmentStep, Promise<RuntimeSession>>();
  private released = false;

  private constructor(
    private readonly runtime: Runtime,
    model: Model,
    private readonly options: SessionOptions,
    /** Dropped at the first run, so that the weights are not held twice. */
    private bytes: Uint8Array | undefined,
    /** The runtime reads them by their paths, whenever a segment is built. */
    private readonly dataFiles: readonly PinnedFile[],
  ) {
    const weights = new Set(model.graph.weights.map(({ name }) => name));
    this.inputs = model.graph.inputs.filter(({ name }) => !weights.has(name));
    this.outputs = model.graph.outputs;
    this.header = model.header;
    this.graph = splitModel(model);
    const { constants, dependences } = traceMasks(model);
    this.isMasked = maskTest(constants);
    this.maskDependences = dependences;
  }

  static async open(runtime: Runtime, source: ModelSource, options: SessionOptions = {}): Promise<SplitSession> {
    const folder = typeof source === 'string' ? dirname(resolve(source)) : undefined;
    const bytes = typeof source === 'string' ? await readModelFile(source) : source;
    const model = readModel(bytes);
    const dataFiles = dataFilesOf(model.graph);
    if (dataFiles.length > 0 && !runtime.InferenceSession.prototype.release) {
      const remedy = 'Use @huggingface/transformers, or a model in one file.';
      throw unsupported('its weights are external data, which this onnxruntime-node cannot find', remedy);
    }
    const pinned = folder ? dataFiles.map((name) => pinFile(join(folder, name))) : [];
    return new SplitSession(runtime, model, segmentOptions(runtime, options, folder), bytes, pinned);
  }

  /** Hashes of the graph as it was read, and of the files with its weights. Only before the first run. */
  async hashes(signal?: AbortSignal): Promise<string[]> {
    const hashes = [createHash('sha256').update(this.bytes!).digest('hex')];
    for (const file of this.dataFiles) hashes.push(await hashPinned(file, signal));
    return hashes;
  }

  /** How many softmaxes the model has. */
  get layers(): number {
    return this.graph.layers;
  }

  /** Calls may overlap. */
  async run(feeds: Tensors, softmax: LayerSoftmax): Promise<Tensors> {
    this.bytes = undefined;
    const values: Values = new Map(this.inputs.map(({ name }) => [name, feeds[name]]));
    const results = await this.runGraph(this.graph, values, softmax);
    return Object.fromEntries(this.graph.outputs.map((name, i) => [name, results[i]]));
  }

  async release(): Promise<void> {
    this.released = true;
    const sessions = await Promise.allSettled(this.sessions.values());
    this.sessions.clear();
    for (const session of sessions) if (session.status === 'fulfilled') await session.value.release?.();
  }

  private async runGraph(graph: SplitGraph, values: Values, softmax: LayerSoftmax): Promise<RuntimeTensor[]> {
    const lastReader = new Map(graph.steps.flatMap((step) => step.inputs.map((name) => [name, step] as const)));
    for (const name of graph.outputs) lastReader.delete(name);
    for (const step of graph.steps) {
      const results = await this.runStep(step, values, softmax);
      // The scores of every layer together would dwarf the model.
      for (const name of step.inputs) if (lastReader.get(name) === step) values.delete(name);
      step.outputs.forEach((name, i) => values.set(name, results[i]));
    }
    return graph.outputs.map((name) => valueOf(values, name));
  }

  private async runStep(step: GraphStep, values: Values, softmax: LayerSoftmax): Promise<RuntimeTensor[]> {
    if (this.released) throw new CiphermaxError('CLOSED', 'The model was disposed. Load it again to use it.');
    const inputs = step.inputs.map((name) => valueOf(values, name));
    switch (step.kind) {
      case 'branch':
        return this.runGraph(inputs[0].data[0] ? step.whenTrue : step.whenFalse, new Map(values), softmax);
      case 'softmax': {
        if (inputs[0].data.length === 0) return inputs;
        const rows = { ...toRows(inputs[0], step), isMasked: this.isMasked };
        return [fromRows(this.runtime, await softmax(step.layer, rows), inputs[0], step)];
      }
      case 'segment': {
        if (!this.sessions.has(step)) this.sessions.set(step, this.build(step, inputs));
        const session = await this.sessions.get(step)!;
        const results = await session.run(Object.fromEntries(step.inputs.map((name, i) => [name, inputs[i]])));
        return step.outputs.map((name) => results[name]);
      }
    }
  }

  /** Files seldom give the types at a cut, so a segment is built when the tensors before it exist. */
  private async build(step: SegmentStep, feeds: readonly RuntimeTensor[]): Promise<RuntimeSession> {
    const declared = new Map(this.inputs.map((input) => [input.name, input]));
    const inputs = step.inputs.map(
      (name, i) => declared.get(name) ?? { name, type: ELEMENT_TYPES.indexOf(feeds[i].type) },
    );
    const outputs = step.outputs.map((name) => ({ name, type: 0 }));
    const bytes = writeModel(this.header, { ...step.source!, inputs, outputs, inner: [] });
    step.source = undefined;
    try {
      return await this.runtime.InferenceSession.create(bytes, this.options);
    } catch (cause) {
      const reason = cause instanceof Error ? cause.message : String(cause);
      throw unsupported(`the runtime refused a part of it (${reason})`, 'Check that it runs without the plugin.');
    } finally {
      this.dataFiles.forEach(checkInPlace);
    }
  }
}

function dataFilesOf({ weights, nodes }: Graph): string[] {
  const own = weights.flatMap(({ dataFile }) => dataFile ?? []);
  return [...new Set([...own, ...nodes.flatMap(subgraphs).flatMap(dataFilesOf)])];
}

function valueOf(values: Values, name: string): RuntimeTensor {
  const value = values.get(name);
  if (value) return value;
  throw new CiphermaxError('BAD_ARGUMENT', `The model reads "${name}", which was not given. Add it to the inputs.`);
}

async function readModelFile(path: string): Promise<Uint8Array> {
  try {
    return await readFile(path);
  } catch (error) {
    throw explainPathError(error, 'read', path);
  }
}
