// Builds the addon with the system's C++ compiler and the Node-API headers from npm. Nothing is downloaded.
// CXX names another compiler; --sanitize builds a second addon under AddressSanitizer and UBSan; --emulate builds
// one whose AVX-512 kernels run on any x86-64 processor; --if-missing keeps a prebuilt addon that loads.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { PACKAGE_ROOT } from '../support/paths.js';
import { loadAddon } from '../he/ring/addon.js';
import { EMULATION_FOLDER, NATIVE_FOLDER, nativeSources, type NativeSource } from './native-sources.js';

const { values: options } = parseArgs({
  options: {
    'if-missing': { type: 'boolean' },
    sanitize: { type: 'boolean' },
    emulate: { type: 'boolean' },
    arch: { type: 'string', default: process.arch },
  },
});
const compiler = process.env.CXX || 'c++';
const variant = `${options.sanitize ? '-sanitized' : ''}${options.emulate ? '-emulated' : ''}`;
const target = `${process.platform}-${options.arch}${variant}`;
const objectFolder = join(PACKAGE_ROOT, 'build', 'objects');
const mode = options.sanitize ? ['-O1', '-g1', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'] : ['-O3'];

/** Runs the compiler into a temporary name, so that an interrupted build leaves nothing half written. */
async function produce(output: string, args: readonly string[]): Promise<void> {
  mkdirSync(dirname(output), { recursive: true });
  const partial = `${output}.${process.pid}.partial`;
  const { stderr } = await promisify(execFile)(compiler, [...mode, ...args, '-o', partial], { maxBuffer: 2 ** 26 });
  process.stderr.write(stderr);
  renameSync(partial, output);
}

function textWithIncludes(path: string, seen: Set<string>): string {
  if (seen.has(path)) return '';
  seen.add(path);
  const text = readFileSync(path, 'utf8');
  const included = [...text.matchAll(/^#include "(.+)"/gm)].map(([, name]) => resolve(dirname(path), name));
  return text + included.map((header) => textWithIncludes(header, seen)).join('');
}

/** Objects are named by what went into them, so only changed files compile again. */
async function compile({ file, flags }: NativeSource): Promise<string> {
  const path = join(NATIVE_FOLDER, file);
  const texts = [path, ...(flags.includes(EMULATION_FOLDER) ? [join(EMULATION_FOLDER, 'immintrin.h')] : [])];
  const inputs = JSON.stringify([compiler, mode, flags, ...texts.map((text) => textWithIncludes(text, new Set()))]);
  const object = join(objectFolder, `${createHash('sha256').update(inputs).digest('hex').slice(0, 24)}.o`);
  if (!existsSync(object)) await produce(object, [...flags, '-c', path]);
  return object;
}

function addonLoads(): boolean {
  try {
    return loadAddon().kernelPaths().length > 0;
  } catch {
    return false;
  }
}

if (options['if-missing'] && addonLoads()) process.exit();
try {
  const pending = nativeSources(options.arch, options);
  const objects: string[] = [];
  const compileAll = async (): Promise<void> => {
    for (let source = pending.shift(); source; source = pending.shift()) objects.push(await compile(source));
  };
  await Promise.all(Array.from({ length: availableParallelism() }, compileAll));
  const platformFlags = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : ['-ldl'];
  const addon = join(PACKAGE_ROOT, 'build', target, 'ciphermax.node');
  await produce(addon, ['-shared', '-pthread', ...objects.sort(), ...platformFlags]);
} catch (error) {
  console.error((error as { stderr?: string }).stderr || (error as Error).message);
  console.error(
    `The addon did not build with "${compiler}". It needs GCC or Clang with C++17: install g++ on Debian or Ubuntu, ` +
      'gcc-c++ on Fedora, or the command line tools on macOS. On Windows, use WSL.',
  );
  process.exitCode = 1;
}
