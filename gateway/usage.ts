// What each user has used: a file a day, and a line for each job and each call. A line is on the disk before its result
// goes out, and gateways append to the same file.
import { closeSync, openSync, readSync } from 'node:fs';
import { appendFile, mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { UsageTotals } from '../models/remote/protocol.js';
import { parseJson } from '../support/json.js';
import { namesIn, fileSize, userFolder } from './data-folder.js';
import { ASK_OWNER, OverLimit } from './limits.js';
import type { User } from './users.js';

const VERSION = 1;
const DAY_MS = 86_400_000;

const common = z.object({ version: z.literal(VERSION), model: z.string(), call: z.string() });
const lineSchema = z.discriminatedUnion('kind', [
  common.extend({ kind: z.literal('job'), workerSeconds: z.number().min(0) }),
  common.extend({ kind: z.literal('call'), tokens: z.int().min(0) }),
]);

type Line = z.infer<typeof lineSchema>;
type Use = { [Kind in Line['kind']]: Omit<Line & { kind: Kind }, 'version'> }[Line['kind']];

const today = (): string => `${new Date().toISOString().slice(0, 10)}.jsonl`;

/** The sums of one file, which it follows as that grows. */
class Tally {
  private readonly totals: UsageTotals = { calls: 0, jobs: 0, tokens: 0, workerSeconds: 0 };
  /** A gateway can die between counting a call and ending it. */
  private readonly counted = new Set<string>();
  private position = 0;

  constructor(readonly path: string) {}

  current(): UsageTotals {
    for (const text of this.newLines()) {
      // A crash can leave a part of a line.
      const { data } = lineSchema.safeParse(parseJson(text));
      if (data) this.add(data);
    }
    return { ...this.totals };
  }

  private add(line: Line): void {
    const { totals, counted } = this;
    if (line.kind === 'job') {
      totals.jobs++;
      totals.workerSeconds += line.workerSeconds;
    } else if (!counted.has(line.call)) {
      counted.add(line.call);
      totals.calls++;
      totals.tokens += line.tokens;
    }
  }

  private newLines(): string[] {
    const length = (fileSize(this.path) ?? 0) - this.position;
    if (length <= 0) return [];
    const bytes = Buffer.alloc(length);
    const file = openSync(this.path, 'r');
    try {
      readSync(file, bytes, 0, length, this.position);
    } finally {
      closeSync(file);
    }
    const end = bytes.lastIndexOf('\n') + 1;
    this.position += end;
    return bytes.toString('utf8', 0, end).split('\n').filter(Boolean);
  }
}

export class UsageBook {
  private readonly tallies = new Map<string, Tally>();

  constructor(private readonly data: string) {}

  async record(user: User, use: Use): Promise<void> {
    const path = this.pathOf(user, today());
    await mkdir(dirname(path), { recursive: true });
    // The first line end closes any part of a line that is there.
    await appendFile(path, `\n${JSON.stringify({ version: VERSION, ...use })}\n`, { flush: true });
  }

  today(user: User): UsageTotals {
    const path = this.pathOf(user, today());
    if (this.tallies.get(user.id)?.path !== path) this.tallies.set(user.id, new Tally(path));
    return this.tallies.get(user.id)!.current();
  }

  total(user: User): UsageTotals {
    const names = namesIn(userFolder(this.data, user.id, 'usage'));
    const days = names.map((name) => new Tally(this.pathOf(user, name)).current());
    const sum = (field: keyof UsageTotals): number => days.reduce((total, day) => total + day[field], 0);
    return { calls: sum('calls'), jobs: sum('jobs'), tokens: sum('tokens'), workerSeconds: sum('workerSeconds') };
  }

  checkSeconds(user: User): void {
    const limit = user.limits.workerSeconds;
    if (this.today(user).workerSeconds < limit) return;
    const message = `You have used today's ${limit} worker seconds. Wait until 00:00 UTC, or ${ASK_OWNER}.`;
    throw new OverLimit(message, Math.ceil((DAY_MS - (Date.now() % DAY_MS)) / 1000));
  }

  private pathOf({ id }: User, name: string): string {
    return join(userFolder(this.data, id, 'usage'), name);
  }
}
