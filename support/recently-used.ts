/** A map of at most so many entries. The one unused for longest goes first, and `dispose` hears of each that goes. */
export class RecentlyUsed<K, V> {
  /** A map keeps the order of insertion. */
  private readonly entries = new Map<K, V>();

  constructor(
    private readonly most: number,
    private readonly dispose?: (value: V) => void,
  ) {}

  get(key: K): V | undefined {
    const value = this.entries.get(key);
    if (this.entries.delete(key)) this.entries.set(key, value!);
    return value;
  }

  set(key: K, value: V): void {
    this.delete(key);
    this.entries.set(key, value);
    if (this.entries.size > this.most) this.delete(this.entries.keys().next().value!);
  }

  delete(key: K): void {
    const value = this.entries.get(key);
    if (this.entries.delete(key)) this.dispose?.(value!);
  }
}
