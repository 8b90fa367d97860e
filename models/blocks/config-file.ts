import { z } from 'zod';
import { CiphermaxError } from '../../support/errors.js';

const count = (most: number): z.ZodNumber => z.number().int().min(1).max(most);

/** The limits are far above any published model. They stop a damaged file from sizing an array. */
export const sizes = {
  vocabulary: count(2 ** 24),
  width: count(2 ** 20),
  hidden: count(2 ** 22),
  layers: count(2 ** 12),
  heads: count(2 ** 12),
  headDim: count(2 ** 16),
  positions: count(2 ** 32),
};

/** The fields of a config.json, which messages call `name`. */
export class ConfigFile {
  constructor(
    private readonly fields: Readonly<Record<string, unknown>>,
    private readonly name: string,
  ) {}

  /** `defaults` are what Python's transformers assumes for a field that is left out. */
  read<Fields>(schema: z.ZodType<Fields>, defaults: object = {}): Fields {
    const { data, error } = schema.safeParse({ ...defaults, ...this.fields });
    if (error) throw this.damaged(`${error.issues[0].path.join('.')}: ${error.issues[0].message}`);
    return data;
  }

  /** Refuses each of these fields, unless it is null or has one of the values listed. */
  allowOnly(allowed: Readonly<Record<string, readonly unknown[]>>): void {
    for (const [field, values] of Object.entries(allowed)) {
      const value = this.fields[field];
      if (value != null && !values.includes(value)) throw this.unsupported(field, value);
    }
  }

  damaged(cause: string): CiphermaxError {
    const remedy = 'Mend it, or download it again.';
    return new CiphermaxError('BAD_FILE', `${this.name} does not describe a model: ${cause}. ${remedy}`);
  }

  unsupported(field: string, value: unknown, remedy = 'Choose a model without it'): CiphermaxError {
    const cause = `${this.name} has ${field} = ${String(JSON.stringify(value)).slice(0, 80)}`;
    return new CiphermaxError('UNSUPPORTED_MODEL', `${cause}, which an encrypted model cannot run. ${remedy}.`);
  }
}
