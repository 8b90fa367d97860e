// What a gateway needs of each kind of model.
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import type { KeyId } from '../he/keys/key-id.js';
import type { Params } from '../he/params.js';
import type { RemoteCalls } from '../jobs/remote-calls.js';
import type { StagePlan } from '../models/compile/stage-plan.js';
import type { CallRequest, RemotePort } from '../models/remote/protocol.js';
import type { Backend } from '../models/run/backends.js';
import type { PublicModel } from '../models/run/conversation.js';
import type { StepOutput } from '../models/run/driver.js';
import { openThread } from '../models/run/driver-jobs.js';
import type { DriverFunctions } from '../models/run/driver-thread.js';
import { secondsOf } from '../models/run/progress.js';
import type { Listeners } from '../support/progress.js';

/** Plain data, which is stored with its call. */
export interface PreparedCall<Plan = unknown> {
  readonly steps: readonly { readonly inputs: readonly RemotePort[]; readonly output?: RemotePort }[];
  readonly keys: readonly KeyId[];
  readonly tokens: number;
  readonly bootstraps: number;
  /** An estimate, on one core. */
  readonly seconds: number;
  /** For the engine alone. */
  readonly plan: Plan;
}

/** For each layer, the ciphertexts of its keys and those of its values. */
export type Caches = readonly (readonly (readonly PackedCiphertext[])[])[];

export interface StepAnswer {
  readonly output: readonly PackedCiphertext[];
  readonly alarms: readonly PackedCiphertext[];
  readonly caches: Caches;
}

export interface StepWork {
  readonly input: readonly PackedCiphertext[];
  readonly caches: Caches;
  readonly backend: Backend<PackedCiphertext>;
  readonly listeners: Listeners;
}

export abstract class ModelEngine<Request extends CallRequest = CallRequest, Plan = unknown> {
  abstract readonly kind: Request['kind'];
  readonly layers: number;
  protected readonly model: PublicModel;
  protected readonly thread: RemoteCalls<DriverFunctions>;

  constructor(
    protected readonly params: Params,
    model: Omit<PublicModel, 'steep'>,
    protected readonly context: number,
  ) {
    // Only steep checks can be merged into the one alarm that a user gets.
    this.model = { ...model, steep: true };
    this.layers = model.config.layers;
    this.thread = openThread(params, this.model);
  }

  /** `before` is the plan of the call that this one follows. */
  abstract prepare(request: Request, before: Plan | undefined, signal: AbortSignal): Promise<PreparedCall<Plan>>;

  abstract runStep(plan: Plan, step: number, work: StepWork): Promise<StepAnswer>;

  close(): Promise<void> {
    return this.thread.close();
  }
}

export function costOf(stages: readonly StagePlan[]): Pick<PreparedCall, 'bootstraps' | 'seconds'> {
  return { bootstraps: stages.reduce((total, { bootstraps }) => total + bootstraps, 0), seconds: secondsOf(stages) };
}

/** It leaves out what each stage was given, which lies between the layers. */
export function resultOf({ stages, head }: StepOutput<PackedCiphertext>, caches: Caches): StepAnswer {
  return { output: head?.ciphertexts ?? [], alarms: stages.flatMap(({ alarms }) => alarms), caches };
}
