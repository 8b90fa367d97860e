// The options of `pipeline` and `from_pretrained`, and the host's `env`, as the options of a download.
import { basename } from 'node:path';
import type { LocateOptions } from '../../models/files/locate.js';
import { badArgument, CiphermaxError } from '../../support/errors.js';
import { type Listeners, warn } from '../../support/progress.js';
import { asksFor } from '../generation/settings.js';
import type { Host } from '../host.js';
import { downloadFolder, type HostEnv } from '../host-env.js';

/** Those that apply to safetensors. */
export interface LoadOptions {
  readonly revision?: string;
  readonly subfolder?: string | null;
  readonly token?: string | boolean | null;
  readonly cache_dir?: string | null;
  readonly local_files_only?: boolean;
  readonly progress_callback?: ((event: object) => void) | null;
}

const APPLYING = ['revision', 'subfolder', 'token', 'cache_dir', 'local_files_only', 'progress_callback'];
/** These choose how ONNX runs the same model, so a stock program may keep them. Each has its value that asks nothing. */
const FOR_ONNX: Readonly<Record<string, unknown>> = {
  dtype: 'fp32',
  quantized: false,
  device: 'cpu',
  session_options: null,
  use_external_data_format: false,
};

export function locateOptions(host: Host, name: string, load: LoadOptions, listeners: Listeners): LocateOptions {
  const { onProgress, signal } = listeners;
  checkLoadOptions(load, onProgress);
  const { env } = host as Host & { env: HostEnv };
  const tell = (status: string, event: object): void => load.progress_callback?.({ status, name, ...event });
  return {
    ...env,
    allowRemoteModels: env.allowRemoteModels && !load.local_files_only,
    cacheDir: load.cache_dir ?? downloadFolder(env, 'safetensors'),
    revision: load.revision ?? undefined,
    // `onnx` is the newer host's default, and names where its graphs are.
    subfolder: load.subfolder === 'onnx' ? undefined : load.subfolder?.replace(/\/$/, ''),
    token: load.token === true ? undefined : (load.token ?? undefined),
    signal,
    onWait: (message) => onProgress?.({ status: 'waiting', message }),
    onBytes(file, loaded, total) {
      const fraction = total ? loaded / total : 0;
      onProgress?.({ status: 'download', file: basename(file), fraction });
      if (loaded === 0) for (const status of ['initiate', 'download']) tell(status, { file });
      tell('progress', { file, loaded, total: total ?? loaded, progress: 100 * fraction });
      if (loaded === total) tell('done', { file });
    },
  };
}

function checkLoadOptions(load: LoadOptions, onProgress: Listeners['onProgress']): void {
  if (typeof load !== 'object' || load === null) throw badArgument('the options of loading', 'an object', typeof load);
  if (typeof (load.subfolder ?? '') !== 'string') throw badArgument('subfolder', 'text', load.subfolder);
  if (!['string', 'boolean'].includes(typeof (load.token ?? ''))) throw badArgument('token', 'text', typeof load.token);
  for (const [name, value] of Object.entries(load)) {
    if (APPLYING.includes(name) || !asksFor(value, FOR_ONNX[name])) continue;
    if (!Object.hasOwn(FOR_ONNX, name)) {
      const cause = `\`${name.slice(0, 80)}\` is not an option of loading a whole model, which its own files describe`;
      throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Leave it out. These are: ${APPLYING.join(', ')}.`);
    }
    const elsewhere = name === 'device' ? " The worker's device is an option of withEncryptedModel." : '';
    warn(`\`${name}\` is for ONNX files. It has no effect on a whole model's safetensors.${elsewhere}`, onProgress);
  }
}
