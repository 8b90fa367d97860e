// The calls that a gateway keeps for this client, each with its cache. A user may have only a few, and no caller says
// when a conversation is over. So they go when they have been followed twice, or when room is needed.
import type { Listeners } from '../../support/progress.js';
import { type Gateway, hasCode } from './connection.js';
import { callPlanSchema, type CallRequest, pathOf, type RemotePlan, ROUTES, usageSchema } from './protocol.js';

interface Kept {
  /** The call that it follows. */
  readonly after?: string;
  isDone: boolean;
  isFollowed: boolean;
}

/** A gateway that is away forgets them by itself. */
const DELETE_MS = 1500;
/** A gateway drops idle calls without a word, so the list would grow for ever. */
const MAX_KEPT = 256;

export class KeptCalls {
  /** The oldest first. */
  private readonly calls = new Map<string, Kept>();
  /** The `after` of each call that is being planned. */
  private readonly planning = new Set<{ readonly after?: string }>();
  private readonly deletions = new Set<Promise<unknown>>();

  constructor(private readonly gateway: Gateway) {}

  has(id: string): boolean {
    return this.calls.has(id);
  }

  async plan(body: CallRequest, after: string | undefined, listeners: Listeners): Promise<RemotePlan> {
    const entry = { after };
    const request = { ...listeners, method: 'POST', path: ROUTES.calls, body } as const;
    const beforeWaiting = (): Promise<boolean> => this.makeRoom(listeners);
    this.planning.add(entry);
    try {
      await Promise.all(this.deletions);
      const plan = await this.gateway.json(callPlanSchema, { ...request, beforeWaiting });
      this.calls.set(plan.id, { after, isDone: false, isFollowed: false });
      return plan;
    } catch (error) {
      if (after && hasCode(error, 'NOT_FOUND', 'CONFLICT')) this.free(after);
      throw error;
    } finally {
      this.planning.delete(entry);
    }
  }

  /** The call before it stays, since the beams of a search all follow one. */
  succeeded(id: string): void {
    const call = this.calls.get(id);
    if (!call) return;
    call.isDone = true;
    const parent = this.calls.get(call.after ?? '');
    if (parent) parent.isFollowed = true;
    if (parent?.after && this.isSpare(parent.after)) this.free(parent.after);
    const [oldest] = this.calls.keys();
    if (this.calls.size > MAX_KEPT && this.isSpare(oldest)) this.free(oldest);
  }

  free(id: string): void {
    if (this.calls.delete(id)) this.delete(pathOf(ROUTES.call, { call: id }));
  }

  freeKeySet(keySet: string): void {
    this.delete(pathOf(ROUTES.keySet, { keySet }));
  }

  async freeAll(): Promise<void> {
    for (const id of this.calls.keys()) this.free(id);
    await Promise.all(this.deletions);
  }

  private isSpare(id: string): boolean {
    const underWay = [...this.planning, ...[...this.calls.values()].filter(({ isDone }) => !isDone)];
    return this.calls.get(id)?.isDone === true && underWay.every(({ after }) => after !== id);
  }

  /** False if the limit that was met is another, or nothing can go. */
  private async makeRoom(listeners: Listeners): Promise<boolean> {
    const { conversations, limits } = await this.gateway.json(usageSchema, { ...listeners, path: ROUTES.usage });
    const spare = [...this.calls].filter(([id]) => this.isSpare(id));
    const [id] = spare.find(([, { isFollowed }]) => isFollowed) ?? spare[0] ?? [];
    if (id === undefined || conversations < limits.conversations) return false;
    this.free(id);
    await Promise.all(this.deletions);
    return true;
  }

  private delete(path: string): void {
    const deletion = this.gateway
      .send({ method: 'DELETE', path, once: true, timeoutMs: DELETE_MS })
      .catch(() => undefined)
      .finally(() => this.deletions.delete(deletion));
    this.deletions.add(deletion);
  }
}
