// Admits users' calls within their limits, and sees that each runs for as long as its user asks after it.
import { EventEmitter, once } from 'node:events';
import type { CallRequest, CallStatus, RemotePlan } from '../models/remote/protocol.js';
import { CiphermaxError } from '../support/errors.js';
import { linkSignals } from '../support/signals.js';
import { MERGED_ALARM } from '../tensor/circuit/merged-alarm.js';
import { limited } from './bodies.js';
import { CallFolder, type CallRecord } from './call-folder.js';
import { checkCallSize, maxInputBytes, readCallInputs } from './inputs.js';
import { KeySets } from './key-sets.js';
import { ASK_OWNER, notFound, OverLimit } from './limits.js';
import type { OfferedModel } from './offered-model.js';
import { followedBy, CallRun } from './run.js';
import { newId, type User } from './users.js';
import type { Workplace } from './workplace.js';

/** A call that nobody has asked after for this long is removed. */
const KEPT_MS = 3_600_000;
/** How often a waiting request looks at a call that another gateway runs. */
const LOOK_MS = 250;
/** A gateway that dies leaves no word of why, so a call is let off once. */
const MAX_DEATHS = 1;
const RETRY_SECONDS = 2;

const conflict = (message: string): CiphermaxError => new CiphermaxError('CONFLICT', message);

export class UserCalls {
  private readonly runs = new Map<string, { run: CallRun; ended: Promise<void> }>();
  /** By user, how many of their calls this gateway is planning. */
  private readonly planning = new Map<string, number>();
  /** Emits a call's id when its run here has ended. */
  private readonly endings = new EventEmitter().setMaxListeners(0);
  draining = false;

  constructor(private readonly place: Workplace) {}

  get running(): number {
    return this.runs.size;
  }

  allOf(user: User): CallFolder[] {
    return CallFolder.allOf(this.place.data, user.id);
  }

  get(user: User, id: string): CallFolder {
    const call = CallFolder.of(this.place.data, user.id, id);
    if (!call.exists) throw notFound('call');
    call.touch();
    return call;
  }

  async plan(user: User, request: CallRequest, signal: AbortSignal): Promise<RemotePlan> {
    const { data, params, usage } = this.place;
    const { engine } = this.modelFor(request);
    const keySets = new KeySets(data, user);
    const keySet = keySets.get(request.keySet);
    const before = this.predecessor(user, request);
    this.checkServing();
    checkPrefix(user, request);
    usage.checkSeconds(user);
    this.checkJobs(user, this.planning.get(user.id) ?? 0);
    this.makeRoom(user);

    const prepared = await this.whilePlanning(user, () => engine.prepare(request, before?.plan, signal));
    checkCallSize(params, prepared);
    const keys = keySet.lacking(prepared.keys);
    keySets.checkRoom(keySet.bytesToAdd(keys));
    this.makeRoom(user);
    const call = CallFolder.of(data, user.id, newId());
    call.create({ ...prepared, request });
    keySet.touch();
    const { steps, seconds } = prepared;
    const common = { id: call.id, keys, alarm: MERGED_ALARM, seconds };
    if (request.kind === 'encoder')
      return { kind: 'encoder', ...common, inputs: [...steps[0].inputs], output: steps[0].output! };
    return { kind: 'decoder', ...common, steps: steps.map(({ inputs: [input], output }) => ({ input, output })) };
  }

  /** A second input changes nothing, so that the request can be repeated. */
  async start(user: User, call: CallFolder, body: AsyncIterable<Buffer>): Promise<CallStatus> {
    const { data, params, usage } = this.place;
    if (call.status.status === 'planned') {
      const record = call.read();
      const keySet = new KeySets(data, user).get(record.request.keySet);
      this.modelFor(record.request);
      this.checkServing();
      usage.checkSeconds(user);
      this.checkJobs(user);
      const { length } = keySet.lacking(record.keys);
      if (length > 0)
        throw new CiphermaxError('MISSING_KEY', `${length} keys of this call are lacking. Send them first.`);
      await call.takeInput(limited(body, maxInputBytes(params, record)), (bytes) =>
        readCallInputs(keySet.owner, record, bytes),
      );
      call.touch();
    }
    return this.attend(user, call);
  }

  /** The status when the call has ended, or at the latest after `waitMs`. */
  async wait(user: User, call: CallFolder, waitMs: number, gone: AbortSignal): Promise<CallStatus> {
    const deadline = performance.now() + waitMs;
    for (;;) {
      call.touch();
      const status = this.attend(user, call);
      const leftMs = deadline - performance.now();
      // A gateway that drains sends the user on to one that will take the call up.
      if (status.status === 'running' && !call.isClaimed) this.checkServing();
      if (status.status !== 'running' || leftMs <= 0 || gone.aborted || !this.place.users.refreshed(user))
        return status;
      // A run here says when it ends, and only needs to see that its user is still there.
      const lookMs = this.runs.has(call.id) ? this.place.patienceMs / 4 : LOOK_MS;
      await this.pause(call, Math.min(lookMs, leftMs), gone);
      if (gone.aborted) return status;
    }
  }

  outputOf(call: CallFolder): string {
    const { status } = call.status;
    if (status !== 'done') throw conflict(`This call has no output, since its status is "${status}".`);
    return call.file('output');
  }

  remove(call: CallFolder): void {
    this.runs.get(call.id)?.run.handBack();
    call.remove();
  }

  removeWithKeySet(user: User, keySet: string): void {
    for (const call of this.allOf(user)) if (call.exists && call.read().request.keySet === keySet) this.remove(call);
  }

  removeExpired(user: string): void {
    for (const call of CallFolder.allOf(this.place.data, user)) if (call.idleMs > KEPT_MS) this.remove(call);
  }

  /** Takes no more calls, and hands back those that have not ended after `graceMs`. */
  async drain(graceMs: number): Promise<void> {
    this.draining = true;
    const runs = [...this.runs.values()];
    const timer = setTimeout(() => runs.forEach(({ run }) => run.handBack()), graceMs);
    await Promise.all(runs.map(({ ended }) => ended));
    clearTimeout(timer);
  }

  /** Takes the call up, if it has its input and no gateway is at work on it. */
  private attend(user: User, call: CallFolder): CallStatus {
    const { status } = call;
    if (status.status !== 'running' || call.isClaimed || this.runs.has(call.id)) return status;
    if (this.draining || this.jobsOf(user) >= user.limits.jobs) return status;
    const record = call.read();
    const model = this.modelFor(record.request);
    if (call.deaths > MAX_DEATHS) {
      const message = `${call.deaths} gateways died with this call. Shorten the text, or tell the gateway's owner.`;
      this.place.log.warn({ user: user.name, call: call.id }, 'call given up');
      call.end({ status: 'failed', error: { code: 'QUEUE_FAILED', message } });
      return call.status;
    }
    const claim = call.takeClaim();
    if (claim === undefined) return status;
    const run = new CallRun(this.place, user, call, record, model, claim);
    const ended = run.finish().then(() => {
      this.runs.delete(call.id);
      this.endings.emit(call.id);
    });
    this.runs.set(call.id, { run, ended });
    return { status: 'running' };
  }

  private pause(call: CallFolder, ms: number, gone: AbortSignal): Promise<void> {
    return linkSignals([gone], async (stop) => {
      const timer = setTimeout(() => stop.abort(), ms);
      await once(this.endings, call.id, { signal: stop.signal }).catch(() => undefined);
      clearTimeout(timer);
    });
  }

  private modelFor({ model: name, digest, kind }: CallRequest): OfferedModel {
    const model = this.place.models.get(name);
    if (!model) throw new CiphermaxError('NOT_FOUND', `This gateway has no model "${name}". See its list of models.`);
    if (model.listing.digest !== digest) {
      throw new CiphermaxError('UNSUPPORTED_MODEL', `The model "${name}" has been replaced. Open it again.`);
    }
    if (model.listing.kind !== kind) {
      throw new CiphermaxError('UNSUPPORTED_MODEL', `The model "${name}" is no ${kind}. See the list of models.`);
    }
    return model;
  }

  private predecessor(user: User, request: CallRequest): CallRecord | undefined {
    const id = followedBy(request);
    if (id === undefined) return undefined;
    const call = this.get(user, id);
    const record = call.read();
    if (call.status.status !== 'done') throw conflict('A call can only follow one that is done.');
    if (record.request.digest !== request.digest || record.request.keySet !== request.keySet) {
      throw conflict('A conversation keeps its model and its key set.');
    }
    return record;
  }

  private async whilePlanning<T>(user: User, body: () => Promise<T>): Promise<T> {
    const count = (change: number): unknown => this.planning.set(user.id, (this.planning.get(user.id) ?? 0) + change);
    count(1);
    try {
      return await body();
    } finally {
      count(-1);
    }
  }

  private checkServing(): void {
    if (this.draining) throw new CiphermaxError('UNAVAILABLE', 'This gateway is stopping. Try again.');
  }

  private jobsOf(user: User): number {
    return this.allOf(user).filter((call) => call.isClaimed).length;
  }

  private checkJobs(user: User, planned = 0): void {
    const { jobs } = user.limits;
    if (this.jobsOf(user) + planned < jobs) return;
    const message = `You may have ${jobs} calls under way at a time. Wait for one to end, or ${ASK_OWNER}.`;
    throw new OverLimit(message, jobs > 0 ? RETRY_SECONDS : undefined);
  }

  /** A client that was killed has deleted nothing, so the calls that it left make way. */
  private makeRoom(user: User): void {
    const { conversations } = user.limits;
    const calls = this.allOf(user);
    const excess = calls.length + 1 - conversations;
    if (excess <= 0) return;
    const idle = calls
      .map((call) => ({ call, idleMs: call.idleMs }))
      .filter(({ idleMs }) => idleMs > this.place.patienceMs);
    if (idle.length < excess) {
      const message = `You may keep ${conversations} conversations. Delete one of their calls, or ${ASK_OWNER}.`;
      throw new OverLimit(message, conversations > 0 ? Math.ceil(this.place.patienceMs / 1000) : undefined);
    }
    for (const { call } of idle.sort((a, b) => b.idleMs - a.idleMs).slice(0, excess)) this.remove(call);
  }
}

function checkPrefix({ limits }: User, request: CallRequest): void {
  const length = request.kind === 'decoder' && 'prefix' in request.from ? request.from.prefix.length : 0;
  if (length <= limits.prefixTokens) return;
  const cause = `The public prefix has ${length} tokens, and your limit is ${limits.prefixTokens}`;
  throw new CiphermaxError('TOO_LARGE', `${cause}. Shorten it, or ${ASK_OWNER}.`);
}
