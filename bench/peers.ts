// Builds and runs the other libraries that the benchmarks are compared with. docs/benchmarks.md has the method.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { z } from 'zod';
import { measureAccuracy, plainSoftmax, type RowAccuracy } from '../attention/softmax/reference.js';
import { badArgument, CiphermaxError, type ErrorCode } from '../support/errors.js';
import { checkMemory } from '../support/memory.js';
import { cacheFolder, PACKAGE_ROOT } from '../support/paths.js';
import { withTemporaryFolder } from '../support/temporary.js';

export const LAYER_PEERS = ['lattigo'] as const;
export const BOOTSTRAP_PEERS = ['lattigo', 'openfhe', 'poulpy'] as const;
export type LayerPeer = (typeof LAYER_PEERS)[number];
export type BootstrapPeer = (typeof BOOTSTRAP_PEERS)[number];

/** The one layer that a peer runs. */
export const PEER_LAYER = { rows: 4096, dim: 128, range: [-128, 0] } as const;

/** The bootstrap that peers are asked for. The levels are those that a layer's highest bootstrap leaves to spend. */
export const PEER_BOOTSTRAP = { slots: 4096, levelsLeft: 7 } as const;

const common = { logModulus: z.number(), version: z.string() };
const layerReport = z.object({
  ...common,
  layerSeconds: z.number(),
  bootstraps: z.int(),
  bootstrapSeconds: z.number(),
});
const bootstrapReport = z.object({
  ...common,
  seconds: z.number(),
  slots: z.int(),
  worstBits: z.number(),
  /** Multiplications that fit before the next bootstrap has to start. */
  levelsLeft: z.int(),
});

export type PeerLayer = z.infer<typeof layerReport> & RowAccuracy;
export type PeerBootstrap = z.infer<typeof bootstrapReport>;

type Command = readonly [program: string, ...args: string[]];

interface Recipe {
  readonly needs: string;
  readonly memoryBytes: number;
  readonly env: Readonly<Record<string, string>>;
  /** Run in the peer's source folder before every benchmark. They are quick when nothing has changed. */
  readonly build: (cache: string) => Command[];
  readonly start: (cache: string) => Command;
}

const RECIPES: Record<BootstrapPeer, Recipe> = {
  lattigo: {
    needs: 'Go 1.24 or later',
    memoryBytes: 10e9,
    // Lets the compiler use MULX and the like. Other processors ignore it.
    env: { GOAMD64: 'v3' },
    build: (cache) => [['go', 'build', '-buildvcs=false', '-o', join(cache, 'peer'), '.']],
    start: (cache) => [join(cache, 'peer')],
  },
  openfhe: {
    needs: 'python3.10 with its venv module, on x86-64 Linux',
    memoryBytes: 13e9,
    env: { OMP_NUM_THREADS: '1', OPENBLAS_NUM_THREADS: '1', PYENV_VERSION: '3.10' },
    build: (cache) => [
      ['python3.10', '-m', 'venv', cache],
      [join(cache, 'bin', 'pip'), 'install', '--quiet', '--requirement', 'requirements.txt'],
    ],
    start: (cache) => [join(cache, 'bin', 'python'), 'bootstrap.py'],
  },
  poulpy: {
    needs: 'nightly Rust 1.97 or later (rustup toolchain install nightly) and a processor with AVX2',
    memoryBytes: 8e9,
    env: { RUSTFLAGS: '-C target-cpu=native' },
    build: (cache) => [['cargo', '+nightly', 'build', '--quiet', '--release', '--locked', '--target-dir', cache]],
    start: (cache) => [join(cache, 'release', 'poulpy-peer')],
  },
};

function lastWords(error: unknown): string {
  const { stderr, signal, message } = error as Error & { stderr?: string; signal?: string };
  return stderr?.trim().split('\n').slice(-8).join('\n') || (signal ? `It was ended by ${signal}.` : message);
}

const sourceOf = (name: BootstrapPeer): string => join(PACKAGE_ROOT, 'scripts', 'peers', name);
const cacheOf = (name: BootstrapPeer): string => join(cacheFolder(), 'peers', name);

async function runCommand(
  name: BootstrapPeer,
  [program, ...args]: Command,
  [code, message]: readonly [ErrorCode, string],
  signal?: AbortSignal,
): Promise<string> {
  try {
    const options = { cwd: sourceOf(name), signal, env: { ...process.env, ...RECIPES[name].env }, maxBuffer: 2 ** 26 };
    return (await promisify(execFile)(program, args, options)).stdout;
  } catch (error) {
    signal?.throwIfAborted();
    throw new CiphermaxError(code, `${message}\n${lastWords(error)}`);
  }
}

/** Comes before any timing, so that a peer that cannot run costs no measurements. */
export async function buildPeer(name: BootstrapPeer, signal?: AbortSignal): Promise<void> {
  const { needs, memoryBytes, build } = RECIPES[name];
  if (!existsSync(sourceOf(name))) {
    const remedy = 'Run the benchmark from a clone of the repository.';
    throw new CiphermaxError('MISSING_PACKAGE', `The peer ${name} is not part of the npm package. ${remedy}`);
  }
  checkMemory(`The peer ${name}`, memoryBytes, 'leave it out');
  await mkdir(cacheOf(name), { recursive: true });
  const message = `Cannot build the peer ${name}. It needs ${needs}, and its registry on first use.`;
  for (const command of build(cacheOf(name))) await runCommand(name, command, ['MISSING_PACKAGE', message], signal);
}

/** Runs a peer that has been built, and gives the JSON that ends its output. */
async function runPeer(name: BootstrapPeer, args: string[], signal?: AbortSignal): Promise<unknown> {
  const command: Command = [...RECIPES[name].start(cacheOf(name)), ...args];
  const output = await runCommand(name, command, ['BAD_RESULT', `The peer ${name} failed.`], signal);
  return JSON.parse(output.trim().split('\n').at(-1)!);
}

/** The peer's softmax of the very scores that we were given, with its accuracy measured here. */
export async function runPeerLayer(name: LayerPeer, scores: Float64Array, signal?: AbortSignal): Promise<PeerLayer> {
  const { rows, dim, range } = PEER_LAYER;
  if (!LAYER_PEERS.includes(name)) throw badArgument('the peer', LAYER_PEERS.join(' or '), name);
  if (scores.length !== rows * dim) throw badArgument("the peer's scores", `${rows * dim} numbers`, scores.length);
  const outside = scores.find((score) => !(score >= range[0] && score <= range[1]));
  if (outside !== undefined) throw badArgument("the peer's scores", `unmasked and in [${range.join(', ')}]`, outside);

  return withTemporaryFolder(tmpdir(), async (folder) => {
    const [input, output] = [join(folder, 'scores'), join(folder, 'probabilities')];
    await writeFile(input, scores);
    const report = layerReport.parse(await runPeer(name, ['layer', input, output], signal));
    const probabilities = new Float64Array(Uint8Array.from(await readFile(output)).buffer);
    return { ...report, ...measureAccuracy(probabilities, plainSoftmax(scores, dim), dim) };
  });
}

export async function runPeerBootstrap(name: BootstrapPeer, signal?: AbortSignal): Promise<PeerBootstrap> {
  if (!BOOTSTRAP_PEERS.includes(name)) throw badArgument('the peer', BOOTSTRAP_PEERS.join(' or '), name);
  const { slots, levelsLeft } = PEER_BOOTSTRAP;
  return bootstrapReport.parse(await runPeer(name, ['bootstrap', `${slots}`, `${levelsLeft}`], signal));
}
