import { CiphermaxError, type ErrorCode } from './errors.js';

type Explanation = readonly [code: ErrorCode, reason: string, remedy: string];

const CHECK_PATH = 'Check the path';
const DENIED: Explanation = ['BAD_FILE', 'permission is denied', 'Check who owns it and its folder, and their modes'];
const TOO_MANY_FILES: Explanation = ['OUT_OF_MEMORY', 'too many files are open', 'Raise `ulimit -n`'];
const NO_ANSWER: Explanation = ['BAD_FILE', 'its disk does not answer', 'Check that it is sound and still mounted'];
const OVER_QUOTA: Explanation = ['OUT_OF_DISK', 'your disk quota is used up', 'Make room, or ask for a larger quota'];

const EXPLANATIONS: Record<string, Explanation> = {
  ENOENT: ['BAD_FILE', 'there is no such file or folder', CHECK_PATH],
  ENOTDIR: ['BAD_FILE', 'a part of the path is not a folder', CHECK_PATH],
  EISDIR: ['BAD_FILE', 'it is a folder', CHECK_PATH],
  EEXIST: ['BAD_FILE', 'a file is in the way', CHECK_PATH],
  ELOOP: ['BAD_FILE', 'its links go round in a circle', CHECK_PATH],
  ENAMETOOLONG: ['BAD_FILE', 'the name is too long', CHECK_PATH],
  EACCES: DENIED,
  EPERM: DENIED,
  EROFS: ['BAD_FILE', 'the file system is read-only', 'Choose a place that can be written'],
  EBUSY: ['BAD_FILE', 'it is in use, or mounted by itself', 'Close the program that has it, or mount its folder'],
  EIO: NO_ANSWER,
  ESTALE: NO_ANSWER,
  ENOSPC: ['OUT_OF_DISK', 'the disk is full', 'Make room on it'],
  EDQUOT: OVER_QUOTA,
  // libuv has no name for EDQUOT, which is 122 on Linux and 69 on macOS.
  [`Unknown system error -${process.platform === 'darwin' ? 69 : 122}`]: OVER_QUOTA,
  EFBIG: ['OUT_OF_DISK', 'it is larger than the file system or `ulimit -f` allows', 'Raise that limit'],
  EMFILE: TOO_MANY_FILES,
  ENFILE: TOO_MANY_FILES,
};

export const systemCodeOf = (error: unknown): string | undefined => (error as NodeJS.ErrnoException | undefined)?.code;

function explanationOf(error: unknown): Explanation | undefined {
  const code = systemCodeOf(error);
  if (code === undefined) return undefined;
  // The errors of sockets and pipes name no path.
  const isAboutFile = (error as NodeJS.ErrnoException).path !== undefined && 'syscall' in (error as object);
  return EXPLANATIONS[code] ?? (isAboutFile ? ['BAD_FILE', `the system answers ${code}`, CHECK_PATH] : undefined);
}

/**
 * Gives the system's error for a file a cause and a remedy, and returns any other error as it is.
 * `alternative` tells how to choose another place, where the user did not type this one.
 */
export function explainPathError(
  error: unknown,
  verb: 'read' | 'write' | 'use',
  path: string,
  alternative?: string,
): unknown {
  const explanation = explanationOf(error);
  if (!explanation) return error;
  const [code, reason, remedy] = explanation;
  const advice = alternative ? `${remedy}, or ${alternative}` : remedy;
  return new CiphermaxError(code, `Cannot ${verb} ${path}: ${reason}. ${advice}.`, { cause: error });
}
