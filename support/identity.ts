const numbers = new WeakMap<object, number>();
let last = 0;

/** A number that no other object of this thread gets, for names that must not keep the object alive. */
export function numberOf(thing: object): number {
  if (!numbers.has(thing)) numbers.set(thing, ++last);
  return numbers.get(thing)!;
}
