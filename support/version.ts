import { CiphermaxError } from './errors.js';

const UPGRADE = 'Upgrade ciphermax.';
/** The remedy for what passes between clients and workers, where either may be the older. */
export const SAME_RELEASE = 'Upgrade ciphermax, so that clients and workers run the same release.';

/**
 * Refuses data whose `version` is not among the `known`. Call it before any other field is read, since another version
 * may have other fields. Data without a version passes, for its schema to refuse.
 */
export function checkVersion(name: string, data: unknown, known: number | readonly number[], remedy = UPGRADE): void {
  const version = (data as { version?: unknown } | null | undefined)?.version;
  const versions = [known].flat();
  if (typeof version !== 'number' || versions.includes(version)) return;
  const cause = `${name} has format version ${version}, and this release reads version ${versions.join(' or ')}`;
  throw new CiphermaxError('UNKNOWN_VERSION', `${cause}. ${remedy}`);
}
