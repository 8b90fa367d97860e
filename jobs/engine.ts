// A device, opened for one parameter set, and what stays on it between jobs. On a card, these share its memory:
//
//   keys            the last job's, and others' up to a half
//   raw tables      up to a quarter
//   the arena       an eighth, for the temporaries of recordings
//   caches          those of conversations, up to a quarter if clients share the worker, and a sixteenth for spares
//   matrices        encoded ones take what is left. The rest are encoded from the raw tables at each use
import { DEFAULT_MATRIX_BUDGET, MatrixCache } from '../he/linear/matrix-cache.js';
import type { Params } from '../he/params.js';
import type { DeviceOptions } from '../he/ring/devices.js';
import { Ring } from '../he/ring/ring.js';
import { totalMemory } from '../support/memory.js';
import { KeyCache } from './key-cache.js';
import { Replayer } from './replayer.js';
import { Residents } from './residents.js';

export interface EngineOptions extends DeviceOptions {
  /** How much memory evaluation keys may keep between jobs. */
  readonly keyCacheBytes?: number;
}

/** 4 GiB at N = 2^16: a layer's temporaries and its cache, at some thousand tokens. */
const MOST_ARENA_LIMBS = 8192;
/** The matrices' room changes in such steps, since each one that goes costs its stage a new recording. */
const SHARES = 16;

export class Engine {
  readonly ring: Ring;
  readonly keys: KeyCache;
  readonly matrices: MatrixCache;
  readonly residents: Residents;
  /** Absent unless a card has room for recordings beside the keys of the job at hand. */
  replayer?: Replayer;
  private readonly arenaBytes: number = 0;
  private readonly recorded?: Replayer;

  constructor(params: Params, options: EngineOptions) {
    const ring = Ring.open(params, options);
    const { card, ownBytes } = ring.device!;
    this.ring = ring;
    this.keys = new KeyCache(ring, options.keyCacheBytes ?? (ownBytes / 2 || Math.min(6e9, totalMemory() / 3)));
    this.matrices = new MatrixCache(ring, DEFAULT_MATRIX_BUDGET, !card);
    const budget = card?.budget ?? 0;
    this.residents = new Residents(ring, { needed: budget / 4, spares: budget / SHARES });
    if (!card?.encodes) return;
    this.arenaBytes = Math.min(card.slabBytes, card.budget / 8, 8 * params.degree * MOST_ARENA_LIMBS);
    this.recorded = new Replayer(ring, this.arenaBytes);
  }

  /** Shares a card out, once a job's keys are on it. */
  arrange(): void {
    const { card, ownBytes } = this.ring.device!;
    if (!card) return;
    const share = card.budget / SHARES;
    const taken = this.keys.bytes + this.arenaBytes + (this.ring.tables?.bytes ?? 0) + this.residents.bytes;
    // One share is for what this job adds, and for work outside the arena.
    const room = share * (SHARES - 1 - Math.ceil(taken / share));
    const budget = Math.max(share, ownBytes > 0 ? room : Math.min(room, DEFAULT_MATRIX_BUDGET));
    this.matrices.resize(budget, Math.min(budget / 2, DEFAULT_MATRIX_BUDGET));
    this.replayer = room > 0 ? this.recorded : undefined;
  }
}
