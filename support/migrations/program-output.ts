// The encrypted output of a program of version 1 has its alarms in other groups: an operation's checks, four at a time.

interface Version1Step {
  readonly kind: string;
  readonly label: string;
  readonly refresh?: number;
  readonly ciphertexts: number;
}

const CHECKS_PER_ALARM = 4;
const SCALE_OF_A_CHECK = 2 ** 40;

/** The label of each alarm, if these are alarms of version 1 for these steps. They ring at the same threshold as today's. */
export function version1Alarms(
  steps: readonly Version1Step[],
  alarms: readonly { readonly level: number; readonly scale: number }[],
): string[] | undefined {
  const counts = new Map<string, number>();
  for (const { kind, label, refresh, ciphertexts } of steps) {
    const checks = Number(kind === 'polynomial' || kind === 'softmax') + Number(refresh !== undefined);
    if (checks > 0) counts.set(label, (counts.get(label) ?? 0) + checks * ciphertexts);
  }
  const labels = [...counts].flatMap(([label, count]) =>
    Array<string>(Math.ceil(count / CHECKS_PER_ALARM)).fill(label),
  );
  const isMean = ({ level, scale }: (typeof alarms)[number]): boolean =>
    level === 0 && Number.isInteger(scale / SCALE_OF_A_CHECK) && scale <= 2 * CHECKS_PER_ALARM * SCALE_OF_A_CHECK;
  return labels.length === alarms.length && alarms.every(isMean) ? labels : undefined;
}
