// The Dense modules of sentence-transformers, which follow the pooling. Like Normalize they run on the client, on the
// vector that it has decrypted.
import { basename, dirname } from 'node:path';
import { z } from 'zod';
import { GELU } from '../../../models/blocks/activations.js';
import { checkTensor, readWeights } from '../../../models/files/weights.js';
import { CiphermaxError } from '../../../support/errors.js';
import { openSafetensors } from '../../../support/safetensors.js';
import { multiplyRows } from '../../../tensor/float-matmul.js';
import type { Shape } from '../../../tensor/shape.js';
import { checkFields, readOptionalJson } from '../../model-json.js';

export interface Dense {
  /** Of its result. */
  readonly width: number;
  apply(vector: Float32Array): Float32Array;
}

const ACTIVATIONS: ReadonlyMap<string, (x: number) => number> = new Map([
  ['Identity', (x) => x],
  ['Tanh', Math.tanh],
  ['ReLU', (x) => Math.max(x, 0)],
  ['GELU', GELU.f],
  ['Sigmoid', (x) => 1 / (1 + Math.exp(-x))],
]);

const EMBEDDING = 'sentence_embedding';

const configSchema = z.object({
  in_features: z.int().positive(),
  out_features: z.int().positive(),
  bias: z.boolean().default(true),
  activation_function: z.string().default('torch.nn.Tanh'),
  module_input_name: z.string().nullish(),
  module_output_name: z.string().nullish(),
  use_residual: z.boolean().nullish(),
});

/** For vectors of `width` values. If the module asks for more than can be done, the result says what that is. */
export function readDense(configPath: string, weightsPath: string, width: number): Dense | string {
  const config = checkFields(configSchema, readOptionalJson(dirname(configPath), basename(configPath)), configPath);
  const { in_features, out_features, activation_function, module_input_name, module_output_name } = config;
  const activate = ACTIVATIONS.get(activation_function.replace(/^torch\.nn\.(\w+\.)*/, ''));
  if (!activate) return `a Dense module whose activation is ${activation_function.slice(0, 80)}`;
  if (config.use_residual) return 'a Dense module with use_residual';
  if ([module_input_name, module_output_name].some((name) => (name ?? EMBEDDING) !== EMBEDDING))
    return 'a Dense module on something other than the pooled vector';
  if (in_features !== width) {
    const cause = `${configPath} takes vectors of ${in_features} values, and gets ${width}`;
    throw new CiphermaxError('BAD_FILE', `${cause}. Check that the model's files belong together.`);
  }

  const file = openSafetensors(weightsPath);
  const read = (name: string, shape: Shape): Float32Array => {
    checkTensor({ file, name }, name, shape, weightsPath);
    return readWeights({ file, name });
  };
  const weights = read('linear.weight', [out_features, in_features]);
  const bias = config.bias ? read('linear.bias', [out_features]) : undefined;
  return {
    width: out_features,
    apply: (vector) =>
      Float32Array.from(multiplyRows(Float64Array.from(vector), weights, width), (sum, i) =>
        activate(sum + (bias?.[i] ?? 0)),
      ),
  };
}
