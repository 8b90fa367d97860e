// A conversation's cache from call to call. What a card keeps is a stub here. Another worker could make it again from
// the last checkpoint, which is a whole copy, and the steps since. A call's folder has:
//
//   caches     where each ciphertext is, now and at the checkpoint, and the names of the steps
//   pack-ID    ciphertexts, one after another
//   step-ID    a step's plan and input
//
// Packs and steps never change, so a call shares those that it still needs with the one before, by hard links.
import { randomUUID } from 'node:crypto';
import { copyFile, link, open, readFile } from 'node:fs/promises';
import { deserialize, serialize } from 'node:v8';
import type { Target } from '../he/evaluator.js';
import type { PackedCiphertext } from '../he/formats/ciphertexts.js';
import { isStub, stubOf } from '../jobs/residency.js';
import { type CardPlace, placed, placeOf } from '../models/run/card-places.js';
import { systemCodeOf } from '../support/file-errors.js';
import { writeOutput } from '../support/output-file.js';
import type { CallFolder } from './call-folder.js';
import type { Caches } from './engine.js';
import { notFound } from './limits.js';

/** What a model's engine needs to run a step again. */
export interface LoggedStep {
  readonly plan: unknown;
  readonly index: number;
  readonly input: readonly PackedCiphertext[];
}

/** Of both polynomials, which are equally long. */
interface Extent {
  readonly pack: string;
  readonly start: number;
  readonly bytes: number;
}

type Entry = Target & { readonly place?: CardPlace; readonly extent?: Extent };
type Layers<T> = readonly (readonly (readonly T[])[])[];

interface Manifest {
  readonly now: Layers<Entry>;
  readonly checkpoint: Layers<Entry>;
  readonly steps: readonly string[];
}

const MANIFEST = 'caches';

function mapLayers<From, To>(layers: Layers<From>, map: (each: From) => To): Layers<To> {
  return layers.map((layer) => layer.map((list) => list.map(map)));
}

export class CallCaches {
  now: Caches = [];
  private checkpoint: Caches = [];
  /** Since the checkpoint. Those of earlier calls are names of files. */
  private steps: (string | LoggedStep)[] = [];
  private readonly extents = new WeakMap<PackedCiphertext, Extent>();

  private constructor(private readonly parent?: CallFolder) {}

  /** `parent` is the call that this one follows. */
  static async after(parent?: CallFolder): Promise<CallCaches> {
    const caches = new CallCaches(parent);
    if (!parent) return caches;
    const { now, checkpoint, steps } = deserialize(await readFile(parent.file(MANIFEST))) as Manifest;
    const stubFor = ({ place, extent, ...target }: Entry): PackedCiphertext => {
      const stub = stubOf(target);
      if (extent) caches.extents.set(stub, extent);
      return place ? placed(stub, place) : stub;
    };
    caches.now = await caches.read(mapLayers(now, stubFor), (stub) => !placeOf(stub));
    caches.checkpoint = mapLayers(checkpoint, stubFor);
    caches.steps = [...steps];
    return caches;
  }

  advance(step: LoggedStep, caches: Caches): void {
    this.now = caches;
    this.steps.push(step);
    if (!caches.flat(2).every((ciphertext) => !isStub(ciphertext) || this.extents.has(ciphertext))) return;
    this.checkpoint = caches;
    this.steps = [];
  }

  /** Makes the cache again, after a card has lost it. */
  async restore(run: (step: LoggedStep, caches: Caches) => Promise<Caches>): Promise<void> {
    let caches = await this.read(this.checkpoint, isStub);
    for (const step of this.steps) {
      const logged = typeof step === 'string' ? deserialize(await readFile(this.parent!.file(step))) : step;
      caches = await run(logged, caches);
    }
    this.now = caches;
  }

  async write(call: CallFolder): Promise<void> {
    const { now, checkpoint, extents } = this;
    // An encoder has none.
    if (now.length === 0) return;
    const all = [...new Set([now, checkpoint].flat(3))];
    const packs = all.flatMap((ciphertext) => extents.get(ciphertext)?.pack ?? []);
    const shared = new Set([...packs, ...this.steps.filter((step) => typeof step === 'string')]);
    const writes = [...shared].map((name) => share(this.parent!.file(name), call.file(name)));
    writes.push(
      this.writePack(
        call,
        all.filter((ciphertext) => !isStub(ciphertext) && !extents.has(ciphertext)),
      ),
    );
    const steps = this.steps.map((step) => {
      if (typeof step === 'string') return step;
      const name = `step-${randomUUID()}`;
      writes.push(writeOutput(call.file(name), [serialize(step)]));
      return name;
    });
    await Promise.all(writes);
    const entryOf = (ciphertext: PackedCiphertext): Entry => {
      const { level, scale } = ciphertext;
      return { level, scale, place: placeOf(ciphertext), extent: extents.get(ciphertext) };
    };
    const manifest: Manifest = { now: mapLayers(now, entryOf), checkpoint: mapLayers(checkpoint, entryOf), steps };
    await writeOutput(call.file(MANIFEST), [serialize(manifest)]);
  }

  private async writePack(call: CallFolder, ciphertexts: readonly PackedCiphertext[]): Promise<void> {
    if (ciphertexts.length === 0) return;
    const pack = `pack-${randomUUID()}`;
    let start = 0;
    for (const ciphertext of ciphertexts) {
      const bytes = 2 * ciphertext.c0.length;
      this.extents.set(ciphertext, { pack, start, bytes });
      start += bytes;
    }
    await writeOutput(
      call.file(pack),
      ciphertexts.flatMap(({ c0, c1 }) => [c0, c1]),
    );
  }

  /** Puts the ciphertexts from the packs in the place of some stubs. */
  private async read(caches: Caches, wanted: (stub: PackedCiphertext) => boolean): Promise<Caches> {
    const found = new Map<PackedCiphertext, PackedCiphertext>();
    for (const stub of caches.flat(2).filter(wanted)) {
      const extent = this.extents.get(stub)!;
      const bytes = await readExtent(this.parent!, extent);
      const whole = { ...stub, c0: bytes.subarray(0, extent.bytes / 2), c1: bytes.subarray(extent.bytes / 2) };
      this.extents.set(whole, extent);
      found.set(stub, whole);
    }
    return mapLayers(caches, (ciphertext) => found.get(ciphertext) ?? ciphertext);
  }
}

async function readExtent(call: CallFolder, { pack, start, bytes }: Extent): Promise<Uint8Array> {
  const file = await open(call.file(pack));
  try {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafeSlow(bytes), 0, bytes, start);
    // The user's client then sends the conversation again.
    if (bytesRead < bytes) throw notFound('conversation');
    return buffer;
  } finally {
    await file.close();
  }
}

/** An earlier attempt may have done so. Some file systems have no links. */
async function share(from: string, to: string): Promise<void> {
  await link(from, to).catch((error: unknown) => (systemCodeOf(error) === 'EEXIST' ? undefined : copyFile(from, to)));
}
