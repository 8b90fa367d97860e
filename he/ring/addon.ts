import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { CiphermaxError, type ErrorCode } from '../../support/errors.js';
import { PACKAGE_ROOT } from '../../support/paths.js';

type Handle = number;

/** A power of two of values, which repeat over the slots. */
export interface Slots {
  readonly re: Float64Array;
  readonly im?: Float64Array;
  readonly scale: number;
  /** Slot i gets value i + rotation. */
  readonly rotation?: number;
}

export type TableNumbers = Float64Array | Float32Array | Int32Array;

/** Where a card finds slots, as he/native/card.hpp defines it. */
export interface Gather {
  readonly values: Handle;
  readonly gains?: Handle;
  readonly inputs?: Handle;
  readonly outputs?: Handle;
  readonly width: number;
  readonly rowBits: number;
  readonly period: number;
  readonly rotation: number;
  readonly scale: number;
}

/** The same for the CPU, which reads the numbers where they are. Any gains are one for each column. */
export interface WeightSource extends Pick<Gather, 'width' | 'rowBits' | 'period' | 'scale'> {
  readonly values: Float64Array | Float32Array;
  readonly gains?: Float64Array;
  readonly inputs: Int32Array;
  readonly outputs: Int32Array;
}

/** What only a GPU takes. he/native/card.hpp describes each. */
interface CardCalls {
  addTable(numbers: TableNumbers): Handle;
  writeTable(table: Handle, numbers: TableNumbers): void;
  freeTable(table: Handle): void;
  /** Each plaintext is four numbers: a buffer, an item, the offset of its real part, and that of the other or NaN. */
  gather(from: Gather, plaintexts: Float64Array): void;
  expand(out: Handle, seed: Uint8Array, stream: number, item: number, poly: number): void;
  startRecording(arenaBytes: number, runs: boolean): void;
  pauseRecording(paused: boolean): void;
  endRecording(): Handle | undefined;
  cue(recording: Handle): number;
  play(recording: Handle, piece: number): void;
  freeRecording(recording: Handle): void;
}

/** One back end, as he/native/backend.hpp defines it. Limbs are numbered by item, then polynomial, then prime. */
export interface NativeDevice extends CardCalls {
  allocate(count: number, polys: number, limbs: number, special: number, words: number): Handle;
  free(buffer: Handle): void;
  /** Takes little-endian words of any one width. False if a word is not reduced. */
  write(buffer: Handle, limb: number, bytes: Uint8Array): boolean;
  /** Samples by rejection. False if the random bytes ran out. */
  writeUniform(buffer: Handle, limb: number, random: Uint8Array): boolean;
  /** The first bytes of an open file, where they lie. They must not be written to. */
  mapFile(file: number, size: number): ArrayBuffer;
  /** The SHA-256 of each, taken on all threads. Undefined if this build of Node lends the addon no OpenSSL. */
  checksums(parts: readonly Uint8Array[]): Uint8Array | undefined;
  /** Whether keys stay in their stored form. If they are in a mapped file, they are not even copied. */
  packsKeys(): boolean;
  /** `stored` is a seed, each item's packed polynomial, and eight bytes or more. Undefined if a word is not reduced. */
  packKey(items: number, limbs: number, special: number, stored: Uint8Array): Handle | undefined;
  read(buffer: Handle, limb: number, bytes: Uint8Array): void;
  /** Rounds the coefficients, spreads them evenly over the N places, and adds the noise. */
  lift(out: Handle, item: number, coefficients: Float64Array, noise?: Int8Array): void;
  /** The same for the polynomial that has these slots. */
  encode(out: Handle, item: number, slots: Slots, noise?: Int8Array): void;
  /** Centered coefficients, from the first two limbs. */
  coefficients(buffer: Handle): Float64Array;
  inverseNtt(out: Handle, input: Handle): void;
  sumProducts(out: Handle, factorPairs: Handle[], terms: Handle[], scalars: BigUint64Array): void;
  switchKeys(
    outs: Handle[],
    input: Handle,
    steps: { galois: number; key?: Handle }[],
    weights: (Handle | undefined)[][],
    addend?: Handle,
  ): void;
  /**
   * Only on the CPU: see he/native/weighing.hpp. A term is seven numbers: its result, input and source, the rotation, the
   * real part's offset, whether there is an imaginary part, and its offset.
   */
  weigh(outs: Handle[], inputs: Handle[], sources: WeightSource[], terms: Int32Array): void;
  divide(out: Handle, input: Handle, limbs: number): void;
  rescale(out: Handle, factorPairs: Handle[], terms: Handle[], scalars: BigUint64Array, key?: Handle): void;
  raise(out: Handle, input: Handle): void;
  finish(): Record<string, number>;
  close(): void;
}

/** What a driver says of a device. */
export interface GpuInfo {
  /** Its place among the devices of all platforms. */
  readonly index: number;
  readonly platform: string;
  readonly name: string;
  /** With OpenCL: the driver's version, a comma, and the device's, as in "535.1, OpenCL 3.0 CUDA". */
  readonly driver: string;
  readonly gpu: boolean;
  readonly sharesHostMemory: boolean;
  /** How many times as long doubles take as floats. 0 without doubles, and 64 where the driver does not say. */
  readonly doublesSlowdown: number;
  readonly memoryBytes: number;
  readonly largestAllocation: number;
  readonly localBytes: number;
  readonly largestGroup: number;
}

export interface CudaInfo extends GpuInfo {
  /** The compute capability, as in 8.9. */
  readonly capability: number;
  /** The newest release of CUDA that the driver serves, as in 12.4. */
  readonly driverVersion: number;
}

/** The tables of a product with weights. `bands` has four numbers for each: target, row, first and end. */
export type BandPlan = Readonly<Record<'bands' | 'sources' | 'columns' | 'shifts' | 'outShifts', Int32Array>>;

/** Arithmetic on plain doubles, as he/native/floats/floats.hpp defines it. */
export interface FloatKernels {
  readonly vectorBits: number;
  /** Each term is three fields: left, right or a factor, and the shift. Returns the largest magnitude. */
  sumTerms(out: Float64Array, constant: number, terms: readonly (Float64Array | number)[]): number;
  multiplyBands(out: Float64Array, x: Float64Array, w: Float32Array | Float64Array, plan: BandPlan, gain: number): void;
}

export interface Addon {
  Device: new (logDegree: number, primes: BigUint64Array, options: object) => NativeDevice;
  /** The instruction sets that this processor has kernels for, fastest first. */
  kernelPaths(): string[];
  /** Fastest first. All give the same bits. */
  readonly floatKernels: readonly FloatKernels[];
  /** `library` names the OpenCL loader. */
  openClDevices(library: string): GpuInfo[];
  /** `library` names NVIDIA's driver. */
  cudaDevices(library: string): CudaInfo[];
  /** The driver's binary of a program. */
  compileOpenCl(library: string, index: number, source: string): Uint8Array;
}

/** The addon gives a code to each failure that a user can mend, and those become our errors. */
function translating<T>(call: () => T): T {
  try {
    return call();
  } catch (error) {
    const { code, message } = error as { code?: ErrorCode; message: string };
    throw code === undefined ? error : new CiphermaxError(code, message);
  }
}

function withOurErrors<T extends object>(native: T): T {
  const calls: ProxyHandler<CallableFunction> = {
    apply: (method, _, args) => translating(() => Reflect.apply(method, native, args)),
    construct: (type, args) => withOurErrors(translating(() => Reflect.construct(type, args))),
  };
  return new Proxy(native, {
    get(_, name) {
      const member: unknown = Reflect.get(native, name);
      return typeof member === 'function' ? new Proxy(member, calls) : member;
    },
  });
}

/** CIPHERMAX_ADDON names another build, such as the one with sanitizers. */
export function loadAddon(): Addon {
  const built = join(PACKAGE_ROOT, 'build', `${process.platform}-${process.arch}`, 'ciphermax.node');
  const path = process.env.CIPHERMAX_ADDON || built;
  try {
    return withOurErrors(createRequire(import.meta.url)(path) as Addon);
  } catch (cause) {
    const reason = existsSync(path) ? `did not load (${(cause as Error).message})` : 'is not built for this platform';
    const remedy = `Run "node dist/scripts/build-native.js" in ${PACKAGE_ROOT}; it needs a C++17 compiler.`;
    throw new CiphermaxError('NO_ADDON', `The native addon ${reason}. ${remedy}`, { cause });
  }
}
