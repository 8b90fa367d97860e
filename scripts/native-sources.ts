import { readdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, sep } from 'node:path';
import { PACKAGE_ROOT } from '../support/paths.js';

export const NATIVE_FOLDER: string = join(PACKAGE_ROOT, 'he', 'native');
export const EMULATION_FOLDER: string = join(PACKAGE_ROOT, 'test', 'he', 'emulated');

// Only these files get vector flags, so the addon loads on any processor and chooses at run time.
const VECTOR_FLAGS: Record<string, string[]> = {
  'avx2/kernels.cpp': ['-mavx2', '-mfma'],
  'avx512/wide.cpp': ['-mavx512f', '-mavx512dq'],
  'avx512/ifma.cpp': ['-mavx512f', '-mavx512dq', '-mavx512ifma'],
  'vaes/vaes256.cpp': ['-mavx2', '-maes', '-mvaes'],
  'vaes/vaes512.cpp': ['-mavx512f', '-mavx512dq', '-mavx512bw', '-mavx512vbmi', '-maes', '-mvaes'],
};

/**
 * With these the AVX-512 kernels compile to plain x86-64, through the tests' own immintrin.h, and the dispatcher offers
 * them on any processor.
 */
function emulationFlags(file: string): string[] | undefined {
  if (file === 'cpu/dispatch.cpp') return ['-D__builtin_cpu_supports(feature)=true'];
  // With more optimization, the emulated vectors take longer to compile than their tests take to run.
  return file.startsWith('avx512/') ? ['-I', EMULATION_FOLDER, '-Og', '-Wno-psabi'] : undefined;
}

export interface NativeSource {
  /** Relative to he/native. */
  readonly file: string;
  readonly flags: readonly string[];
}

function nativeFiles(pattern: RegExp): string[] {
  const files = readdirSync(NATIVE_FOLDER, { recursive: true, encoding: 'utf8' });
  return files.map((file) => file.split(sep).join('/')).filter((file) => pattern.test(file));
}

/** The files to compile for a processor architecture, as Node names it, each with its flags. */
export function nativeSources(arch: string, { emulate = false } = {}): NativeSource[] {
  const folderOf = (name: string): string => dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
  const headers = [join(folderOf('node-api-headers'), 'include'), folderOf('node-addon-api')];
  const common = [
    ...['-std=c++17', '-fPIC', '-pthread', '-fvisibility=hidden', '-ffp-contract=off', '-Wall', '-Wextra'],
    ...['-DNAPI_VERSION=8', '-DNAPI_CPP_EXCEPTIONS', '-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
    ...headers.flatMap((folder) => ['-isystem', folder]),
  ];
  // GCC 12 warns about the undefined vectors inside its own intrinsics.
  const quiet = ['-Wno-uninitialized', '-Wno-ignored-attributes'];
  const ownFlags = (file: string): string[] =>
    (emulate && emulationFlags(file)) || (VECTOR_FLAGS[file] ? [...VECTOR_FLAGS[file], ...quiet] : []);
  return nativeFiles(/\.cpp$/)
    .filter((file) => arch === 'x64' || !VECTOR_FLAGS[file])
    .map((file) => ({ file, flags: [...common, ...ownFlags(file)] }));
}
