// Who owns what a circuit allocates. The garbage collector cannot see its size, so a ring and the simulator free by scope.

export class Scopes<Owned> {
  private open: Set<Owned>[] = [];

  /** `partsOf` finds what a value holds. */
  constructor(
    private readonly partsOf: (value: unknown) => Iterable<Owned>,
    private readonly free: (parts: Owned[]) => void,
  ) {}

  get anyOpen(): boolean {
    return this.open.length > 0;
  }

  /** It then belongs to the innermost scope, if there is one. */
  own(part: Owned): void {
    this.open.at(-1)?.add(part);
  }

  /** Frees what `body` allocates, and whatever of `consumed` the enclosing scope owns, unless `body` returns it. */
  run<T>(body: () => T, consumed?: unknown): T {
    const parent = this.open.at(-1);
    const owned = new Set([...this.partsOf(consumed)].filter((part) => parent?.delete(part)));
    this.open.push(owned);
    try {
      const result = body();
      for (const part of this.partsOf(result)) if (owned.delete(part)) parent?.add(part);
      return result;
    } finally {
      this.open.pop();
      this.free([...owned]);
    }
  }

  /** Runs `body` as if no scope were open. */
  outside<T>(body: () => T): T {
    const outer = this.open;
    this.open = [];
    try {
      return body();
    } finally {
      this.open = outer;
    }
  }
}
