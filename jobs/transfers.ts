// One job's ciphertexts on their way to a device and from it: through the envelopes, or as residents of a card.
import type { CkksCiphertext } from '../he/ckks-ciphertext.js';
import type { Target } from '../he/evaluator.js';
import { download, upload, type PackedCiphertext } from '../he/formats/ciphertexts.js';
import type { Engine } from './engine.js';
import { checkCount, type JobEnvelope } from './envelope.js';
import { type ResidencyEntry, resultTravels, stubOf } from './residency.js';
import type { Tenant } from './residents.js';

export class Transfers {
  /** With a stub for each that did not travel. */
  readonly inputs: readonly PackedCiphertext[];
  readonly kept = new Set<string>();
  private readonly onCard: readonly (CkksCiphertext | undefined)[];

  /** Throws `ResidentLost`. */
  constructor(
    private readonly engine: Pick<Engine, 'ring' | 'residents'>,
    private readonly job: JobEnvelope,
    private readonly tenant: Tenant,
  ) {
    const entries = job.residency?.inputs ?? job.ciphertexts.map(() => null);
    const ids = entries.flatMap((entry) => (entry?.travels === false ? entry.id : []));
    checkCount('job', job, entries.length - ids.length);
    const claimed = engine.residents.claim(tenant, ids);
    this.onCard = entries.map((entry) => (entry?.travels === false ? claimed.shift() : undefined));
    const sent = [...job.ciphertexts];
    this.inputs = job.rehearsal?.map(stubOf) ?? this.onCard.map((own) => (own ? stubOf(own) : sent.shift()!));
  }

  load(first: number, end: number): CkksCiphertext {
    const { ring } = this.engine;
    const { rehearsal, residency } = this.job;
    if (rehearsal) return this.blank(rehearsal[first], end - first);
    const entries = residency?.inputs.slice(first, end) ?? [];
    checkUnstacked(entries.find(Boolean), end - first);
    const resident = this.onCard[first];
    if (resident) return resident;
    const loaded = upload(ring, this.inputs.slice(first, end));
    this.offer(entries[0], loaded);
    return loaded;
  }

  /** Those of the results that travel. */
  deliver(stacks: readonly CkksCiphertext[]): PackedCiphertext[] {
    const { ring, residents } = this.engine;
    const { rehearsal, residency } = this.job;
    if (rehearsal) return [];
    const travelling = stacks.flatMap((stack, i) => {
      const entry = residency?.results[i];
      checkUnstacked(entry, stack.count);
      this.offer(entry, stack);
      return resultTravels(entry, this.kept) ? download(ring, stack) : [];
    });
    residents.spare(residency?.spent ?? []);
    return travelling;
  }

  private offer(entry: ResidencyEntry | undefined, ciphertext: CkksCiphertext): void {
    const { ring, residents } = this.engine;
    if (!entry || !ring.device!.card || this.kept.has(entry.id)) return;
    if (residents.keep(this.tenant, entry.id, ciphertext)) this.kept.add(entry.id);
  }

  private blank({ level, scale }: Target, count: number): CkksCiphertext {
    return { level, scale, count, poly: this.engine.ring.allocate({ count, polys: 2, limbs: level + 1, special: 0 }) };
  }
}

function checkUnstacked(entry: ResidencyEntry | undefined, count: number): void {
  if (entry && count > 1) throw new RangeError('A stack cannot stay on a card.');
}
