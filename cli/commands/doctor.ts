import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import type { Command } from 'commander';
import { CiphermaxError } from '../../support/errors.js';
import { KeyFolder } from '../../he/keys/key-folder.js';
import { paramsNamed, type Params } from '../../he/params.js';
import { loadAddon } from '../../he/ring/addon.js';
import { cudaObstacle, findCudaDevices } from '../../he/ring/cuda-devices.js';
import { openDevice } from '../../he/ring/devices.js';
import { chooseGpu, type Gpu } from '../../he/ring/gpu-choice.js';
import { findOpenClDevices, openClObstacle } from '../../he/ring/opencl-devices.js';
import { fitToDevice } from '../../he/ring/gpu-fit.js';
import { addCommand, type CommandContext } from '../command.js';
import { HOST_PACKAGES } from '../../plugin/import-host.js';
import { addSharedOptions, type SharedFlags } from '../options.js';

type Flags = Pick<SharedFlags, 'redis' | 'keys' | 'params'>;

/** Yields its lines as it learns them, since a driver can take many seconds to compile. */
type Examination = () => Iterable<string> | AsyncIterable<string>;

const LABEL_WIDTH = 11;

const gibibytes = (bytes: number): string => `${(bytes / 2 ** 30).toFixed(1)} GiB`;

export function registerDoctor(program: Command, context: CommandContext): void {
  const command = addCommand(program, 'doctor', 'show the back ends, devices and services here, and check them', [
    'doctor',
    'doctor --redis redis://localhost:6379',
  ]);
  addSharedOptions(command, ['redis', 'keys', 'params']).action((flags: Flags) => runDoctor(flags, context));
}

/** What is merely absent is no failure. What is there, or was asked for, and does not work is one. */
async function runDoctor({ redis, keys, params: name }: Flags, { signal }: CommandContext): Promise<void> {
  const params = paramsNamed(name);
  const failures: CiphermaxError[] = [];
  const examine = async (label: string, examination: Examination): Promise<boolean> => {
    const print = (line: string): void => {
      console.log(label.padEnd(LABEL_WIDTH) + line);
      label = '';
    };
    // Lets Ctrl-C through between the synchronous checks.
    await breathe();
    signal.throwIfAborted();
    try {
      for await (const line of examination()) print(line);
      return true;
    } catch (error) {
      if (!(error instanceof CiphermaxError)) throw error;
      print(`FAILED: ${error.message}`);
      failures.push(error);
      return false;
    }
  };

  if (await examine('Addon', () => [`kernels for ${loadAddon().kernelPaths().join(', ')}`])) {
    await examine('CPU', () => [tryDevice(params, 'cpu')]);
    const cuda = findCudaDevices();
    if (cuda.problem) await examine('CUDA', () => [`${cuda.unreachable ? 'cannot be used' : 'none'}. ${cuda.problem}`]);
    for (const info of cuda.devices) {
      await examine(`cuda:${info.index}`, () => examineGpu(params, { driver: 'cuda', info }, cudaObstacle(info)));
    }
    const { devices, problem } = findOpenClDevices();
    if (problem) await examine('OpenCL', () => [`none. ${problem}`]);
    for (const info of devices) {
      await examine(`opencl:${info.index}`, () => examineGpu(params, { driver: 'opencl', info }, openClObstacle(info)));
    }
    await examine('Default', () => [`--device auto takes ${defaultDevice(params)}`]);
  }
  await examine('Hosts', () => Object.values(HOST_PACKAGES).map((host) => `${host} ${versionOf(host)}`));
  await examine('Keys', () => examineKeys(new KeyFolder(params, keys)));
  if (redis !== undefined) await examine('Redis', () => examineRedis(redis));

  if (failures.length === 0) return;
  const count = failures.length === 1 ? 'One check' : `${failures.length} checks`;
  throw new CiphermaxError(failures[0].code, `${count} failed. Each line marked FAILED says what to do.`);
}

function tryDevice(params: Params, device: string): string {
  const { native, description } = openDevice(params, { device, onWarning: () => undefined });
  native.close();
  return description;
}

function defaultDevice(params: Params): string {
  const { gpu } = chooseGpu();
  if (!gpu) return 'the CPU';
  const name = `${gpu.driver}:${gpu.info.index}`;
  if (!gpu.info.sharesHostMemory) return name;
  const [faster, slower] = tryDevice(params, 'auto').startsWith(name) ? [name, 'the CPU'] : ['the CPU', name];
  return `${faster}, which was faster than ${slower} in a quick timing`;
}

function* examineGpu(params: Params, { driver, info: device }: Gpu, obstacle?: string): Iterable<string> {
  yield `${device.name.trim()} (${device.gpu ? 'a GPU' : 'not a GPU'}), on ${device.platform}`;
  yield `driver ${device.driver}`;
  if (obstacle) return yield `is not used. ${obstacle}`;
  const { budget, group, stackSize, doubles } = fitToDevice(params, device);
  const memory = `up to ${gibibytes(budget)} of ${gibibytes(device.memoryBytes)}`;
  yield `takes ${memory}, work-groups of ${group}, stacks of ${stackSize} and the NTT in ${doubles ? 'doubles' : 'integers'}`;
  tryDevice(params, `${driver}:${device.index}`);
  yield `equals the CPU on known values at ${params.name}`;
}

function* examineKeys({ path, cachedPath, secretPath }: KeyFolder): Iterable<string> {
  yield `${path} (${existsSync(secretPath) ? 'has a' : 'no'} secret key)`;
  if (cachedPath !== path) yield `${cachedPath} (evaluation keys)`;
}

/** Reads the manifest alone: importing a host would load its ONNX runtime. */
function versionOf(host: string): string {
  const folders = createRequire(import.meta.url).resolve.paths(host) ?? [];
  const manifest = folders.map((folder) => join(folder, host, 'package.json')).find((file) => existsSync(file));
  return manifest ? JSON.parse(readFileSync(manifest, 'utf8')).version : 'is not installed';
}

async function* examineRedis(url: string): AsyncIterable<string> {
  const { probeRedis } = await import('../../queue/connection.js');
  const { version, address } = await probeRedis(url);
  yield `version ${version} answers at ${address}`;
}
