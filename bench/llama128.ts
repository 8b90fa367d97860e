// The paper's headline workload: 32 layers of 32 heads × 128 rows of 128, then one softmax over a vocabulary of 32768.
import type { SoftmaxOptions, SoftmaxRequest } from '../attention/service/service.js';
import { paramsNamed } from '../he/params.js';
import { isIdle, namesGpu } from '../he/ring/device-names.js';
import { causal, paperRows, withEdgeRows } from './score-samples.js';
import { hardware, median, BenchMeter, type Hardware, type Measurement } from './meter.js';
import { buildPeer, PEER_LAYER, runPeerLayer, type LayerPeer, type PeerLayer } from './peers.js';

export const ALL_LAYERS = 32;
const EDGE_ROWS = 256;
const VOCABULARY = { rows: 1, dim: 32_768, range: [-256, 0] } as const;

export interface Llama128Options {
  readonly layers?: number;
  readonly causal?: boolean;
  readonly peer?: LayerPeer;
  /** A model's own requests, in place of the paper's distribution. */
  readonly model?: { readonly name: string; readonly requests: readonly SoftmaxRequest[] };
  readonly onStart?: (calls: number) => void;
}

export interface Llama128Report {
  readonly benchmark: 'llama128';
  /** True only for every layer of the workload, at real security, with its results checked. */
  readonly complete: boolean;
  readonly params: string;
  readonly scores: string;
  readonly causal: boolean;
  readonly layers: number;
  readonly layersInWorkload: number;
  readonly hardware: Hardware;
  readonly device: string;
  /** The worker's evaluation alone, the median over the layers. */
  readonly layerSeconds: number;
  readonly vocabularySeconds: number;
  /** Of the layers that ran and the vocabulary. */
  readonly evaluationSeconds: number;
  /** Medians. A GPU works ahead of the clock, so it has no stages of the circuit. */
  readonly stageSeconds: Record<string, number>;
  /** Encrypting and decrypting, over that and the evaluation. */
  readonly clientShare: number;
  readonly bootstraps: number;
  /** Absent on the idle device. */
  readonly worstBits?: number;
  /** Of the layer where it is lowest. */
  readonly meanBits?: number;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly keyBytes: number;
  readonly keySeconds: number;
  /** Of this process, which holds the worker too unless there is a queue. */
  readonly peakResidentBytes: number;
  readonly runs: readonly Measurement[];
  readonly peers: { readonly [name in LayerPeer]?: PeerLayer & { readonly ratio: number } };
}

export function paperLayer(seed: number, masked?: boolean): SoftmaxRequest {
  const { rows, dim, range } = PEER_LAYER;
  const scores = withEdgeRows(paperRows(rows, dim, range, seed), dim, range, EDGE_ROWS, seed);
  return { rows, dim, range, scores: masked ? causal(scores, dim) : scores };
}

export async function benchLlama128(options: SoftmaxOptions, bench: Llama128Options): Promise<Llama128Report> {
  const { model, peer } = bench;
  const params = paramsNamed(options.params);
  const layersInWorkload = model ? model.requests.length - 1 : ALL_LAYERS;
  const layers = Math.min(bench.layers ?? Infinity, layersInWorkload);
  if (peer) await buildPeer(peer, options.signal);
  bench.onStart?.(layers + 1);
  const { runs, keyBytes, keySeconds } = await BenchMeter.use(options, async (meter) => {
    const runs: Measurement[] = [];
    for (let layer = 0; layer < layers; layer++) {
      const request = model?.requests[layer] ?? paperLayer(layer, bench.causal);
      runs.push(await meter.measure({ ...request, label: `layer ${layer + 1} of ${layers}` }));
    }
    const last = model?.requests.at(-1) ?? {
      ...VOCABULARY,
      scores: paperRows(1, VOCABULARY.dim, VOCABULARY.range, ALL_LAYERS),
    };
    runs.push(await meter.measure({ ...last, label: 'vocabulary' }));
    return { runs, keyBytes: meter.keyBytes, keySeconds: meter.keySeconds };
  });

  const [{ device, seconds }] = runs;
  const total = (each: (run: Measurement) => number): number => runs.reduce((sum, run) => sum + each(run), 0);
  const layerMedian = (stage: string): number => median(runs.slice(0, -1).map((run) => run.seconds[stage] ?? 0));
  const stages = namesGpu(device) ? ['encrypt', 'evaluate', 'decrypt', 'wall'] : Object.keys(seconds);
  const layerSeconds = layerMedian('evaluate');
  const client = layerMedian('encrypt') + layerMedian('decrypt');
  const peakResidentBytes = 1024 * process.resourceUsage().maxRSS;
  const checked = !isIdle(options.device);
  const accuracy = {
    worstBits: Math.min(...runs.map((run) => run.worstBits)),
    meanBits: Math.min(...runs.map((run) => run.meanBits)),
  };
  const other = peer && (await runPeerLayer(peer, paperLayer(0).scores as Float64Array, options.signal));
  return {
    benchmark: 'llama128',
    complete: layers === layersInWorkload && !params.insecure && checked,
    params: params.name,
    scores: model?.name ?? "the paper's distribution, with edge rows",
    causal: Boolean(bench.causal || model),
    ...{ layers, layersInWorkload, hardware: hardware(), device, layerSeconds },
    vocabularySeconds: runs.at(-1)!.seconds.evaluate,
    evaluationSeconds: total((run) => run.seconds.evaluate),
    stageSeconds: Object.fromEntries(stages.map((stage) => [stage, layerMedian(stage)])),
    clientShare: client / (client + layerSeconds),
    bootstraps: total((run) => run.bootstraps),
    ...(checked && accuracy),
    bytesSent: total((run) => run.counters.jobBytes),
    bytesReceived: total((run) => run.counters.resultBytes),
    ...{ keyBytes, keySeconds, peakResidentBytes, runs },
    peers: peer && other ? { [peer]: { ...other, ratio: other.layerSeconds / layerSeconds } } : {},
  };
}
