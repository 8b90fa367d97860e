// One model at a gateway, as the key holder uses it: a call is planned, checked, encrypted, waited for and decrypted.
import { loadCiphertexts, type PackedCiphertext, saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { checkTargets } from '../../he/keys/decrypt.js';
import type { KeyringOptions } from '../../he/keys/keyring.js';
import { type Params, paramsNamed } from '../../he/params.js';
import { packedSize } from '../../he/ring/limbs.js';
import { blameOnWorker } from '../../jobs/blame.js';
import { Calls } from '../../support/calls.js';
import { CiphermaxError } from '../../support/errors.js';
import { type Listeners, warnIfInsecure } from '../../support/progress.js';
import { MERGED_ALARM, mergedAlarmRings } from '../../tensor/circuit/merged-alarm.js';
import { type Cipher, keyringCipher } from '../run/cipher.js';
import { newStats } from '../run/conversation.js';
import { checkParams, listModels, modelWithDigest } from './client-half.js';
import { Gateway, type GatewayOptions, hasCode } from './connection.js';
import { GatewayKeys, MAX_FAILURES } from './gateway-keys.js';
import { KeptCalls } from './kept-calls.js';
import { checkPlan, countOf, polynomialBytes, portsOf, type Sides, type Size } from './plan-checks.js';
import { type CallRequest, callStatusSchema, MAX_WAIT_SECONDS, pathOf, ROUTES } from './protocol.js';
import type { ListedModel, RemotePlan, RemotePort } from './protocol.js';

export type RemoteOptions = GatewayOptions & KeyringOptions & Listeners;

type OwnFields<Request> = Request extends unknown ? Omit<Request, 'model' | 'digest' | 'keySet'> : never;
export type RemoteOutput = RemotePort & { readonly ciphertexts: readonly PackedCiphertext[] };

export interface RemoteCall<Result> {
  readonly request: OwnFields<CallRequest>;
  readonly sizes: Sides<Size>;
  /** What progress calls it. */
  readonly token: number;
  encrypt(cipher: Cipher<PackedCiphertext>, inputs: readonly RemotePort[]): PackedCiphertext[];
  /** Only after a silent alarm. It throws if an output is damaged. */
  decrypt(cipher: Cipher<PackedCiphertext>, outputs: readonly (RemoteOutput | undefined)[]): Result;
}

type Following = Listeners & { readonly signal: AbortSignal };

/** The gateway may lose a call, a key or a key set at any time, and then the call is made again. */
const MAX_REPEATS = 3;
/** Above the header of any list of ciphertexts. */
const FRAME_BYTES = 2 ** 17;

export class RemoteModel {
  readonly stats = newStats();
  readonly kept: KeptCalls;
  private readonly calls = new Calls();
  private keys?: Promise<GatewayKeys>;
  /** How many calls use each key set. One that is retired is closed after its last. */
  private readonly uses = new Map<GatewayKeys, number>();

  private constructor(
    private readonly gateway: Gateway,
    private readonly listing: ListedModel,
    readonly params: Params,
    private readonly options: RemoteOptions,
  ) {
    this.kept = new KeptCalls(gateway);
  }

  static async open(digest: string, options: RemoteOptions): Promise<RemoteModel> {
    const gateway = new Gateway(options);
    const params = paramsNamed(options.params);
    const listing = modelWithDigest(gateway, await listModels(gateway, options), digest);
    checkParams(gateway, listing, params.name);
    warnIfInsecure(params, options.onProgress);
    return new RemoteModel(gateway, listing, params, options);
  }

  /** A call whose cache the gateway keeps as `id`. Each try asks `describe`, since an earlier cache may have gone. */
  call<Result>(describe: () => RemoteCall<Result>, own?: Listeners): Promise<{ id: string; result: Result }> {
    return this.withKeys(own, async (keys, listeners) => {
      const call = describe();
      const returned = await this.exchange(keys, call, listeners);
      try {
        const result = this.decrypt(keys, call, returned);
        this.kept.succeeded(returned.id);
        return { id: returned.id, result };
      } catch (error) {
        this.kept.free(returned.id);
        throw error;
      }
    });
  }

  /** Calls that leave nothing behind. None is decrypted before the last is back, lest a stop show which one failed. */
  callAll<Result>(calls: readonly RemoteCall<Result>[], own?: Listeners): Promise<Result[]> {
    return this.withKeys(own, async (keys, listeners) => {
      const all: Returned[] = [];
      for (const call of calls) {
        const returned = await this.exchange(keys, call, listeners);
        this.kept.free(returned.id);
        all.push(returned);
      }
      return calls.map((call, i) => this.decrypt(keys, call, all[i]));
    });
  }

  close(): Promise<void> {
    return this.calls.close(async () => {
      await this.kept.freeAll();
      for (const keys of this.uses.keys()) await keys.close();
    });
  }

  private withKeys<T>(
    own: Listeners | undefined,
    body: (keys: GatewayKeys, listeners: Following) => Promise<T>,
  ): Promise<T> {
    return this.calls.run([this.options.signal, own?.signal], async ({ signal }) => {
      const listeners = { signal, onProgress: own?.onProgress ?? this.options.onProgress };
      for (let repeats = 0; ; repeats++) {
        signal.throwIfAborted();
        try {
          return await this.holdKeys((keys) => body(keys, listeners));
        } catch (error) {
          if (repeats === MAX_REPEATS || !hasCode(error, 'NOT_FOUND', 'MISSING_KEY', 'CONFLICT')) throw error;
        }
      }
    });
  }

  private async holdKeys<T>(body: (keys: GatewayKeys) => Promise<T>): Promise<T> {
    const opening = (this.keys ??= GatewayKeys.open(this.gateway, this.options));
    const forget = (): void => {
      if (this.keys === opening) this.keys = undefined;
    };
    const keys = await opening.catch((error: unknown) => {
      forget();
      throw error;
    });
    this.uses.set(keys, (this.uses.get(keys) ?? 0) + 1);
    try {
      if (keys.isRetired) throw replaced();
      return await body(keys);
    } catch (error) {
      keys.isInDoubt = true;
      throw error;
    } finally {
      this.uses.set(keys, this.uses.get(keys)! - 1);
      if (keys.isRetired) {
        forget();
        await this.dropIfUnused(keys);
      }
    }
  }

  private async dropIfUnused(keys: GatewayKeys): Promise<void> {
    if (this.uses.get(keys) !== 0) return;
    this.uses.delete(keys);
    if (keys.id) this.kept.freeKeySet(keys.id);
    await keys.close();
  }

  private async exchange(keys: GatewayKeys, call: RemoteCall<unknown>, listeners: Following): Promise<Returned> {
    const { gateway, params, stats } = this;
    const { name: model, digest } = this.listing;
    const keySet = await keys.openedId(listeners);
    const request = { ...call.request, model, digest, keySet };
    const after = 'from' in request && 'after' in request.from ? request.from.after : undefined;
    const plan = await this.timed('plan', () => this.kept.plan(request, after, listeners));
    const at = (route: string): string => pathOf(route, { call: plan.id });
    try {
      checkPlan(gateway, params, plan, call.sizes);
      await this.timed('keys', () => keys.upload(plan.keys, listeners));
      const inputs = call.encrypt(keyringCipher(keys.keyring), portsOf(plan).inputs);
      const body = saveCiphertexts(keys.keyring.owner, inputs);
      await gateway.send({ ...listeners, method: 'PUT', path: at(ROUTES.input), body });
      stats.bytesSent += body.length;
      await this.waitFor(at(ROUTES.call), call.token, listeners);
      const bytes = await gateway.send({ ...listeners, path: at(ROUTES.output), maxBytes: this.outputBytes(plan) });
      stats.bytesReceived += bytes.length;
      stats.steps += call.sizes.outputs.length;
      return this.readOutput(plan, bytes);
    } catch (error) {
      this.kept.free(plan.id);
      // What the gateway has lost cannot be followed.
      if (after && hasCode(error, 'NOT_FOUND', 'CONFLICT')) this.kept.free(after);
      throw error;
    }
  }

  private async waitFor(path: string, token: number, listeners: Following): Promise<void> {
    const { gateway, stats } = this;
    // Each answer brings the progress, so a listener asks more often.
    const wait = listeners.onProgress ? 1 : MAX_WAIT_SECONDS;
    const request = { ...listeners, path: `${path}?wait=${wait}`, timeoutMs: 1000 * (wait + MAX_WAIT_SECONDS) };
    for (;;) {
      const call = await gateway.json(callStatusSchema, request);
      if (call.status === 'failed') blameOnWorker(gateway.failure(call.error));
      if (call.status === 'planned')
        throw new CiphermaxError('CONFLICT', `${gateway.origin} lost an input. Try again.`);
      if (call.status === 'done') {
        stats.bootstraps += call.bootstraps;
        stats.seconds.evaluate = (stats.seconds.evaluate ?? 0) + call.workerSeconds;
        return;
      }
      const message = `waiting for a worker of ${gateway.origin}`;
      listeners.onProgress?.(
        call.progress ? { status: 'model', token, ...call.progress } : { status: 'waiting', message },
      );
    }
  }

  private outputBytes(plan: RemotePlan): number {
    const { params } = this;
    const alarm = packedSize(params, { limbs: MERGED_ALARM.level + 1, special: 0 });
    return (
      FRAME_BYTES + 2 * portsOf(plan).outputs.reduce((total, output) => total + polynomialBytes(params, output), alarm)
    );
  }

  /** These checks do not depend on the key, so a failure tells the gateway nothing. */
  private readOutput(plan: RemotePlan, bytes: Uint8Array): Returned {
    try {
      const { params, ciphertexts } = loadCiphertexts(bytes);
      const outputs = portsOf(plan).outputs.map((output) => {
        const own = ciphertexts.splice(0, countOf(this.params, output));
        if (output) checkTargets(own, [output]);
        return output && { ...output, ciphertexts: own };
      });
      checkTargets(ciphertexts, [MERGED_ALARM]);
      if (params === this.params && ciphertexts.length === 1) return { id: plan.id, outputs, alarm: ciphertexts[0] };
    } catch (error) {
      if (!(error instanceof CiphermaxError)) throw error;
    }
    return this.gateway.fault('sent another output than it planned');
  }

  /** All in one turn of the event loop, so that no other call's failure can come between the check and the count. */
  private decrypt<Result>(keys: GatewayKeys, call: RemoteCall<Result>, { outputs, alarm }: Returned): Result {
    if (keys.isRetired) throw replaced();
    const cipher = keyringCipher(keys.keyring);
    let isDamaged = false;
    try {
      if (!mergedAlarmRings(cipher.decrypt(alarm))) return call.decrypt(cipher, outputs);
    } catch {
      isDamaged = true;
    }
    keys.countFailure();
    throw failedResult(this.gateway, isDamaged, keys.failures);
  }

  private async timed<T>(stage: string, body: () => Promise<T>): Promise<T> {
    const start = performance.now();
    const result = await body();
    this.stats.seconds[stage] = (this.stats.seconds[stage] ?? 0) + (performance.now() - start) / 1000;
    return result;
  }
}

interface Returned {
  readonly id: string;
  readonly outputs: readonly (RemoteOutput | undefined)[];
  readonly alarm: PackedCiphertext;
}

const replaced = (): CiphermaxError =>
  new CiphermaxError('MISSING_KEY', 'The keys for this gateway were replaced during a call. Make it again.');

function failedResult({ origin }: Gateway, isDamaged: boolean, failures: number): CiphermaxError {
  const cause = isDamaged
    ? `The result from ${origin} is damaged. Tell its owner.`
    : `The alarm rang: a value left its calibrated range, or ${origin} computed wrongly. ` +
      'Try another text, or ask the owner to calibrate on more.';
  const keys =
    failures < MAX_FAILURES
      ? `Your keys for this gateway are replaced after ${MAX_FAILURES} such results, and this is number ${failures}.`
      : `After ${MAX_FAILURES} such results your keys for this gateway are deleted, and the next call sends new ones.`;
  return new CiphermaxError(isDamaged ? 'BAD_RESULT' : 'OUT_OF_RANGE', `${cause} ${keys}`);
}
