import { NodeWriter } from '../../models/onnx/fused/node-writer.js';
import { FLOAT32, INT64, type ValueInfo, type Weight } from '../../models/onnx/graph.js';
import { GRAPH, MODEL, TENSOR } from '../../models/onnx/schema.js';
import { blob, integer, message, text, writeFields } from '../../models/onnx/wire.js';
import { writeModel } from '../../models/onnx/write.js';
import type { Checkpoint } from './checkpoint.js';
import type { DemoShape } from './llama.js';
import { transpose } from './matrix.js';
import { NORM_EPSILON, rotaryFrequencies } from './tape.js';

/** Old enough for the onnxruntime-node of @xenova/transformers. */
const IR_VERSION = 8;
const OPSET = 14;
const IR_VERSION_FIELD = 1;
const MASKED = -3.4028234663852886e38;

/** The model of llama.ts as an ONNX file, with the inputs and outputs that transformers.js gives a decoder. */
export function toOnnx({ shape, weights }: Checkpoint): Uint8Array {
  const initializers = Object.entries(weights).map(([name, { rows, columns, values }]) =>
    rows === 1 || name === 'embedding'
      ? weight(name, values, [rows, columns])
      : weight(name, transpose(Float64Array.from(values), rows, columns), [columns, rows]),
  );
  const frequencies = rotaryFrequencies(shape.headSize);
  initializers.push(weight('frequencies', [...frequencies, ...frequencies], [shape.headSize]));

  const caches = (prefix: string, length: string): ValueInfo[] =>
    Array.from({ length: 2 * shape.layers }, (_, i) => ({
      name: `${prefix}.${i >> 1}.${i % 2 ? 'value' : 'key'}`,
      type: FLOAT32,
      shape: ['batch', shape.keyValueHeads, length, shape.headSize],
    }));
  const header = [integer(IR_VERSION_FIELD, IR_VERSION), message(MODEL.opset, [integer(MODEL.opsetVersion, OPSET)])];
  return writeModel(Buffer.concat(writeFields(header)), {
    nodes: buildDecoder(shape).nodes,
    weights: initializers,
    inputs: [
      { name: 'input_ids', type: INT64, shape: ['batch', 'new'] },
      { name: 'attention_mask', type: INT64, shape: ['batch', 'total'] },
      { name: 'position_ids', type: INT64, shape: ['batch', 'new'] },
      ...caches('past_key_values', 'past'),
    ],
    outputs: [
      { name: 'logits', type: FLOAT32, shape: ['batch', 'new', shape.vocabulary] },
      ...caches('present', 'total'),
    ],
    inner: [],
  });
}

function weight(name: string, values: ArrayLike<number>, dims: readonly number[]): Weight {
  const field = message(GRAPH.weight, [
    ...dims.map((dim) => integer(TENSOR.dims, dim)),
    integer(TENSOR.type, FLOAT32),
    text(TENSOR.name, name),
    blob(TENSOR.data, new Uint8Array(Float32Array.from(values).buffer)),
  ]);
  return { name, type: FLOAT32, field };
}

function buildDecoder({ layers, heads, keyValueHeads, headSize }: DemoShape): NodeWriter {
  const b = new NodeWriter('demo', FLOAT32);
  const matMul = (x: string, y: string): string => b.op('MatMul', [x, y]);
  const rmsNorm = (x: string, gain: string): string => {
    const meanSquare = b.op('ReduceMean', [b.mul(x, x)], { axes: [-1] });
    return b.mul(b.div(x, b.op('Sqrt', [b.add(meanSquare, b.float(NORM_EPSILON))])), gain);
  };
  const angles = b.mul(b.reshape(b.toFloat('position_ids'), [0, 1, -1, 1]), 'frequencies');
  const rotary = (x: string): string => {
    const turned = b.concat([b.op('Neg', [b.slice(x, 3, headSize / 2)]), b.slice(x, 3, 0, headSize / 2)], 3);
    return b.add(b.mul(x, b.op('Cos', [angles])), b.mul(turned, b.op('Sin', [angles])));
  };
  const owners = b.integers(Array.from({ length: heads }, (_, head) => Math.floor((head * keyValueHeads) / heads)));
  const mask = causalMask(b);

  let x = b.op('Gather', ['embedding', 'input_ids']);
  for (let layer = 0; layer < layers; layer++) {
    const project = (input: string, name: string): string => matMul(input, `${layer}.${name}`);
    const toHeads = (input: string): string => b.transpose(b.reshape(input, [0, 0, -1, headSize]), [0, 2, 1, 3]);
    const withCache = (fresh: string, name: string): string => {
      const all = b.concat([`past_key_values.${layer}.${name}`, fresh], 2);
      b.output(`present.${layer}.${name}`, all);
      return b.op('Gather', [all, owners], { axis: 1 });
    };

    let normed = rmsNorm(x, `${layer}.attention_norm`);
    const query = rotary(toHeads(project(normed, 'query')));
    const key = withCache(rotary(toHeads(project(normed, 'key'))), 'key');
    const value = withCache(toHeads(project(normed, 'value')), 'value');
    const scores = b.mul(matMul(query, b.transpose(key, [0, 1, 3, 2])), b.float(1 / Math.sqrt(headSize)));
    const mixed = matMul(b.op('Softmax', [b.add(scores, mask)], { axis: -1 }), value);
    x = b.add(x, project(b.reshape(b.transpose(mixed, [0, 2, 1, 3]), [0, 0, -1]), 'output'));

    normed = rmsNorm(x, `${layer}.feed_forward_norm`);
    const gate = project(normed, 'gate');
    x = b.add(x, project(b.mul(b.mul(gate, b.op('Sigmoid', [gate])), project(normed, 'up')), 'down'));
  }
  b.output('logits', matMul(rmsNorm(x, 'final_norm'), b.transpose('embedding', [1, 0])));
  return b;
}

/** Added to the scores. It hides padding and the future. */
function causalMask(b: NodeWriter): string {
  const fresh = b.dim('input_ids', 1);
  const total = b.dim('attention_mask', 1);
  const future = b.less(b.add(b.count(fresh, 2), b.sub(total, fresh)), b.count(total, 3));
  const padding = b.equal(b.reshape('attention_mask', [0, 1, 1, -1]), 0);
  return b.where(b.op('Or', [future, padding]), b.float(MASKED), b.float(0));
}
