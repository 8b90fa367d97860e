// Sizes the kernels and the memory pool to a device's limits.
import { badArgument, CiphermaxError } from '../../support/errors.js';
import type { Params } from '../params.js';
import type { GpuInfo } from './addon.js';
import type { Card } from './device.js';

export interface GpuOptions {
  /** The most bytes to take on a GPU. It overrules CIPHERMAX_DEVICE_MEMORY. */
  readonly memory?: number;
  /** Work-items to a group. It overrules CIPHERMAX_OPENCL_GROUP and CIPHERMAX_CUDA_GROUP. */
  readonly group?: number;
  /** Whether the NTT runs in doubles. It overrules CIPHERMAX_GPU_NTT. */
  readonly doubles?: boolean;
}

/** What the kernels are compiled for. */
export interface KernelShape {
  readonly group: number;
  /** The words of an NTT that a group holds in local memory. */
  readonly tile: number;
  readonly doubles: boolean;
}

export interface GpuFit extends KernelShape, Card {
  /** No smaller budget holds one ciphertext's work. */
  readonly leastBudget: number;
  /** The part of the budget that takes none of the host's memory. */
  readonly ownBytes: number;
  readonly slabs: number;
  readonly stackSize: number;
}

type Limits = Omit<GpuInfo, 'index' | 'driver' | 'gpu'>;

/** The rest is left to the driver and the display. */
const DEFAULT_SHARE = 0.8;
/** 16 KiB of local memory and eight words a work-item let several groups share a compute unit. */
const PREFERRED = { tile: 2048, group: 256 };
/** `kSlabs` of he/native/gpu/tasks.hpp. */
const MOST_SLABS = 8;
/** 1 GiB at N = 2^16, which holds any one buffer of a stack of 16. */
const SLAB_LIMBS = 2048;
/** Covers the batch of tasks and the constants of the primes. */
const TASK_BYTES = 2 ** 19;
const LARGEST_STACK = 64;
/** In polynomials over all primes, for each ciphertext of a stack: its largest buffer, and all that it has alive. */
const STACK_ITEM = { buffer: 3, alive: 16 };
/** Data centre cards take twice as long for doubles as for floats, and the others 16 to 64 times. */
const FAST_DOUBLES = 4;
/** OpenCL does not tell, so these are known by name. */
const DATA_CENTRE_CARDS = /\b(G?[ABHPV][12]00|[AH]800|A30|gfx9(06|08|0a|4\d|50))\b/;
/** `kMostBitsForDoubles` of he/native/gpu/twiddles.hpp. */
const LARGEST_PRIME_IN_DOUBLES = 2n ** 50n;
const UNITS: Readonly<Record<string, number>> = {
  m: 2 ** 20,
  g: 2 ** 30,
  mib: 2 ** 20,
  gib: 2 ** 30,
  mb: 1e6,
  gb: 1e9,
};

/** For sorting. A card goes before an integrated GPU, and then more memory before less. */
export const betterFirst = (a: GpuInfo, b: GpuInfo): number =>
  Number(a.sharesHostMemory) - Number(b.sharesHostMemory) || b.memoryBytes - a.memoryBytes;

const floorPowerOfTwo = (x: number): number => 2 ** Math.floor(Math.log2(x));
const clamp = (x: number, most: number): number => Math.max(1, Math.min(most, Math.floor(x)));

function budgetOf(device: Limits, least: number, memory?: number): number {
  const text = process.env.CIPHERMAX_DEVICE_MEMORY;
  if (memory === undefined && !text) {
    if (DEFAULT_SHARE * device.memoryBytes >= least) return Math.floor(DEFAULT_SHARE * device.memoryBytes);
    throw new CiphermaxError('OUT_OF_MEMORY', `${device.name} has too little memory. Use another device.`);
  }
  const [, number, unit = ''] = /^\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*$/i.exec(text ?? '') ?? [];
  const budget = memory ?? Number(number) * UNITS[unit.toLowerCase()];
  if (budget >= least && budget <= device.memoryBytes) return Math.floor(budget);
  const bounds = `from ${Math.ceil(least / UNITS.mib)}MiB to this device's ${Math.floor(device.memoryBytes / UNITS.mib)}MiB`;
  if (memory !== undefined) throw badArgument('memory', `a number of bytes ${bounds}`, memory);
  throw badArgument('CIPHERMAX_DEVICE_MEMORY', `a size in MiB or GiB, ${bounds}`, text);
}

function groupOf(device: Limits, tile: number, wish?: number): number {
  const most = floorPowerOfTwo(Math.min(device.largestGroup, tile));
  const variable = device.platform === 'CUDA' ? 'CIPHERMAX_CUDA_GROUP' : 'CIPHERMAX_OPENCL_GROUP';
  const given = wish ?? (process.env[variable] || undefined);
  if (given === undefined) return Math.min(most, PREFERRED.group, tile / 8);
  const group = Number(given);
  if (group >= 1 && group <= most && group === floorPowerOfTwo(group)) return group;
  throw badArgument(wish === undefined ? variable : 'group', `a power of two up to ${most}`, given);
}

function tileOf({ degree, logDegree }: Params, device: Limits): number {
  const tile = floorPowerOfTwo(Math.min(PREFERRED.tile, degree, device.localBytes / 8));
  // The longer of the NTT's two passes must fit.
  const least = 2 ** (Math.floor(logDegree / 2) + 1);
  if (tile >= least) return tile;
  const message = `${device.name} has ${device.localBytes} bytes of local memory, and the NTT needs ${8 * least}.`;
  throw new CiphermaxError('DEVICE_FAILED', `${message} Use another device.`);
}

function usesDoubles({ primes }: Params, device: Limits, wish?: boolean): boolean {
  const text = process.env.CIPHERMAX_GPU_NTT;
  if (text && text !== 'doubles' && text !== 'integers')
    throw badArgument('CIPHERMAX_GPU_NTT', 'doubles or integers', text);
  const given = wish ?? (text ? text === 'doubles' : undefined);
  const possible = device.doublesSlowdown > 0 && primes.every((prime) => prime < LARGEST_PRIME_IN_DOUBLES);
  if (given && !possible) {
    const cause = `The NTT cannot run in doubles on ${device.name} with these parameters`;
    throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Unset CIPHERMAX_GPU_NTT.`);
  }
  return given ?? (possible && (device.doublesSlowdown <= FAST_DOUBLES || DATA_CENTRE_CARDS.test(device.name)));
}

export function fitToDevice(params: Params, device: Limits, options: GpuOptions = {}): GpuFit {
  const tile = tileOf(params, device);
  const limbBytes = 8 * params.degree;
  const polyBytes = limbBytes * params.primes.length;
  // Each twiddle takes two words.
  const tableBytes = 2 * polyBytes + TASK_BYTES;
  const leastBudget = tableBytes + STACK_ITEM.alive * polyBytes;
  const budget = budgetOf(device, leastBudget, options.memory);

  const pool = budget - tableBytes;
  const wanted = Math.max(pool / (SLAB_LIMBS * limbBytes), Math.ceil(pool / device.largestAllocation));
  const slabs = clamp(wanted, MOST_SLABS);
  const slabBytes = Math.floor(Math.min(pool / slabs, device.largestAllocation) / limbBytes) * limbBytes;
  const stack = Math.min(slabBytes / STACK_ITEM.buffer, (slabs * slabBytes) / STACK_ITEM.alive) / polyBytes;
  const stackSize = floorPowerOfTwo(clamp(stack, LARGEST_STACK));
  const ownBytes = device.sharesHostMemory ? 0 : budget;
  const group = groupOf(device, tile, options.group);
  const doubles = usesDoubles(params, device, options.doubles);
  const encodes = device.doublesSlowdown > 0;
  return { encodes, budget, leastBudget, ownBytes, group, tile, doubles, slabs, slabBytes, stackSize };
}
