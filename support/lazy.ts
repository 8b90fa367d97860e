/** Computes a value when it is first asked for. */
export function lazy<T>(make: () => T): () => T {
  let held: { value: T } | undefined;
  return () => (held ??= { value: make() }).value;
}
