// The host's own class of an encoder, with our forward pass in it.
import { checkTexts, type Pooling, POOLINGS } from '../../../models/run/encoder/encoder.js';
import { badArgument, CiphermaxError } from '../../../support/errors.js';
import { asksFor } from '../../generation/settings.js';
import { hostClass, type HostModel, type HostTensor, isOlderHost, hostRowsOf } from '../../host.js';
import type { FramedText } from '../../text/framing.js';
import type { Encodings } from './encodings.js';
import { checkText, type EncoderModel } from './model.js';

type Inputs = Readonly<Record<string, HostTensor | null | undefined>>;

const TENSORS = ['input_ids', 'attention_mask', 'token_type_ids'];
/** With `pooling`, the worker pools the rows of each text, be they states or a token classifier's logits. */
const INPUTS = [...TENSORS, 'pooling'];

export function hostEncoder(encodings: Encodings): HostModel {
  const { model } = encodings;
  const { host, folder, files, task } = model;
  const embeds = task === 'feature-extraction';
  const { architecture } = folder.config;
  const className = embeds ? architecture.replace(/For[A-Z]\w*$/, 'Model') : architecture;
  const Model = hostClass<HostModel>(host, className) ?? hostClass<HostModel>(host, 'PreTrainedModel')!;
  const config = new (hostClass(host, 'PretrainedConfig')!)(files.config);
  const instance = isOlderHost(host) ? new Model(config, undefined) : new Model(config, {}, {});

  instance.forward = async (inputs: Inputs) => {
    const texts = unpaddedTexts(inputs);
    for (const { ids } of texts) checkText(model, ids);
    checkTexts(model.config, texts);
    const classifiesTexts = task === 'text-classification';
    const { pooling = classifiesTexts ? 'cls' : 'none' } = inputs as { pooling?: Pooling };
    const allowed: readonly Pooling[] = classifiesTexts ? ['cls'] : POOLINGS;
    if (!allowed.includes(pooling)) throw badArgument('pooling', allowed.join(' or '), pooling);
    const outputs = await encodings.encode(texts, pooling);
    const output = stackOutputs(model, outputs, pooling === 'none' ? inputs.input_ids!.dims[1] : undefined);
    return embeds ? { last_hidden_state: output } : { logits: output };
  };
  instance.dispose = () => encodings.close().then(() => []);
  return Object.defineProperty(instance, 'encryption', { value: encodings.encryption });
}

/** With `tokens`, each text has that many rows, of which those of its padding are zero. */
export function stackOutputs(model: EncoderModel, outputs: readonly Float32Array[], tokens?: number): HostTensor {
  const width = tokens ? model.labels.length || model.config.width : outputs[0].length;
  const size = (tokens ?? 1) * width;
  const data = new Float32Array(outputs.length * size);
  outputs.forEach((output, i) => data.set(output, i * size));
  return new model.host.Tensor('float32', data, [outputs.length, ...(tokens ? [tokens] : []), width]);
}

function unpaddedTexts(inputs: Inputs): FramedText[] {
  const [other] = Object.entries(inputs ?? {}).find(([name, value]) => !INPUTS.includes(name) && asksFor(value)) ?? [];
  if (other && inputs.input_ids) {
    const cause = `An encrypted encoder does not take \`${other.slice(0, 80)}\``;
    throw new CiphermaxError('BAD_ARGUMENT', `${cause}. Give only ${INPUTS.join(', ')}.`);
  }
  const dims = inputs?.input_ids?.dims;
  if (dims?.length !== 2) throw badArgument('input_ids', 'a tensor of [texts, tokens]', typeof inputs?.input_ids);
  const [ids, mask, types] = TENSORS.map((name) => {
    const tensor = inputs[name];
    if (tensor && String(tensor.dims) !== String(dims)) throw badArgument(name, `a tensor of [${dims}]`, tensor.dims);
    return tensor && hostRowsOf(tensor);
  });
  return ids!.map((row, i) => {
    const length = mask?.[i].filter(Boolean).length ?? row.length;
    if (mask?.[i].slice(0, length).some((flag) => flag !== 1))
      throw badArgument('attention_mask', 'ones and then zeros, with the padding on the right', 'another pattern');
    return { ids: row.slice(0, length), types: (types?.[i] ?? row.map(() => 0)).slice(0, length) };
  });
}
