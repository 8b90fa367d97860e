// Finds a transformers.js package for the commands and for batches.
import { CiphermaxError } from '../support/errors.js';
import type { HostEnv } from './host-env.js';
import { checkHost, type Host, type HostModel, type Loader } from './host.js';

/** Which model to load, and with what. */
export interface ModelFlags {
  readonly model?: string;
  readonly dtype: string;
  readonly host?: keyof typeof HOST_PACKAGES;
}

interface ModelClass extends Loader<HostModel> {
  readonly MODEL_CLASS_MAPPINGS: readonly ReadonlyMap<string, unknown>[];
}

export interface HostModule extends Host {
  readonly env: HostEnv & { readonly version: string };
  readonly AutoConfig: Loader<{ readonly model_type: string }>;
  readonly AutoModel: ModelClass;
  readonly AutoModelForCausalLM: ModelClass;
  readonly AutoModelForSeq2SeqLM: ModelClass;
}

export const HOST_PACKAGES = { huggingface: '@huggingface/transformers', xenova: '@xenova/transformers' } as const;

/** Both hosts are optional peers, so they are imported only when a command needs one. */
export async function importHost(name: ModelFlags['host']): Promise<HostModule> {
  process.env.ORT_DISABLE_TELEMETRY = '1';
  const packages = name ? [HOST_PACKAGES[name]] : Object.values(HOST_PACKAGES);
  for (const candidate of packages) {
    try {
      return checkHost(await import(candidate)) as HostModule;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw error;
    }
  }
  throw new CiphermaxError('MISSING_PACKAGE', `This command runs a model. Run \`npm install ${packages[0]}\`.`);
}
