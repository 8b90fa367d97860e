import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { MANIFEST_FILE } from '../models/files/folders.js';
import { badArgument, CiphermaxError } from '../support/errors.js';

export const MODES = ['softmax', 'model'] as const;
/** What is encrypted: each softmax, or all from the embeddings to the logits. */
export type Mode = (typeof MODES)[number];

interface ModeOptions {
  readonly encrypt?: Mode;
  readonly model?: unknown;
  readonly server?: unknown;
  readonly prefix?: unknown;
  readonly context?: unknown;
  readonly profile?: unknown;
  readonly range?: unknown;
  readonly dtype?: string;
}

/** A gateway and the halves of a compiled model have only whole models. */
export function defaultMode({ model, server }: ModeOptions): Mode {
  const isCompiled = typeof model === 'string' && existsSync(join(model, MANIFEST_FILE));
  return server !== undefined || isCompiled ? 'model' : 'softmax';
}

/**
 * Refuses an option of the other mode. `dashes` go before each name in a message, and `widening` is the option that
 * widens ranges, under its caller's name for it.
 */
export function checkMode(options: ModeOptions, dashes: '--' | '', widening: Record<string, unknown>): void {
  const { encrypt = 'softmax', server, prefix, context, profile, range, dtype = 'fp32' } = options;
  if (!MODES.includes(encrypt)) throw badArgument('encrypt', 'softmax or model', encrypt);
  const others =
    encrypt === 'model'
      ? { profile, range, ...widening, dtype: dtype === 'fp32' ? undefined : dtype }
      : { server, prefix, context };
  const name = Object.entries(others).find(([, value]) => value !== undefined)?.[0];
  if (!name) return;
  const remedy =
    encrypt === 'softmax'
      ? `Add ${dashes}encrypt model, or leave it out.`
      : 'Leave it out. A whole model runs from its safetensors, with ranges from `ciphermax compile` or built in.';
  throw new CiphermaxError('BAD_ARGUMENT', `${dashes}${name} does not apply to ${dashes}encrypt ${encrypt}. ${remedy}`);
}
