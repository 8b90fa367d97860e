/** base^exponent modulo a prime. */
export function power(base: bigint, exponent: bigint, prime: bigint): bigint {
  if (exponent === 0n) return 1n;
  const half = power((base * base) % prime, exponent / 2n, prime);
  return exponent % 2n === 0n ? half : (half * base) % prime;
}

export function inverse(value: bigint, prime: bigint): bigint {
  return power(value % prime, prime - 2n, prime);
}
