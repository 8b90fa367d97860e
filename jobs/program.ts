// What a worker can compute. A job names a program, and the program turns the job's public fields into a circuit.
import type { Stack, CircuitEvaluator } from '../he/evaluator.js';
import { CiphermaxError } from '../support/errors.js';
import { SAME_RELEASE } from '../support/version.js';
import type { JobEnvelope } from './envelope.js';

/**
 * Runs a part of a circuit that later jobs will have too. For one `part`, `body` always takes the same steps, on inputs
 * of the same levels and scales, and only varying tensors differ. So what it did once may stand in for running it.
 */
export type Repeat<C> = (part: object, inputs: readonly C[], body: (inputs: readonly C[]) => C[]) => C[];

/** A job's ciphertexts, which a circuit puts on the device as it needs them. */
export interface Inputs<C> {
  /** How many ciphertexts one operation should cover on this device. */
  readonly stackSize: number;
  /** The stack of the ciphertexts from `first` up to `end`, which share a level and a scale. */
  load(first: number, end: number): C;
  readonly repeat?: Repeat<C>;
}

/** Hears where a circuit is, for progress and for the time of each stage. Stages do not nest. */
export interface Observer<Stage extends string = string> {
  round(number: number): void;
  stage<T>(name: Stage, body: () => T): T;
}

export const UNOBSERVED: Observer = { round: () => undefined, stage: (_, body) => body() };

/** A computation that takes the same steps on any evaluator. It throws a RangeError if levels or scales do not fit. */
export interface Circuit {
  /** The highest number that it gives to `observer.round`. */
  readonly rounds: number;
  /** Gives the stacks of the result's ciphertexts. */
  run<C extends Stack>(ev: CircuitEvaluator<C>, inputs: Inputs<C>, observer: Observer): C[];
}

/**
 * Hears of work that is no ring operation, in estimated milliseconds of one core. Each call is a sign of life, and
 * throws if the job has been aborted or has passed the worker's ceiling.
 */
export type Meter = (milliseconds: number) => void;

export const UNMETERED: Meter = () => undefined;

export interface JobProgram {
  /** Anyone may have written the job, so this checks every field that it reads, and meters what may be long. */
  circuitFor(job: JobEnvelope, meter: Meter): Circuit;
}

export type ProgramTable = Readonly<Record<string, JobProgram>>;

export function circuitFor(programs: ProgramTable, job: JobEnvelope, meter = UNMETERED): Circuit {
  const { name } = job.program;
  if (Object.hasOwn(programs, name)) return programs[name].circuitFor(job, meter);
  throw new CiphermaxError(
    'BAD_FILE',
    `This job asks for the program "${name}", and this worker has ${Object.keys(programs).join(', ')}. ${SAME_RELEASE}`,
  );
}
