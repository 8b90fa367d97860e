// An encoder whose driver is with a gateway. Each run of texts is one call.
import type { Params } from '../../he/params.js';
import { maskLayout } from '../../tensor/lowering/columns.js';
import { logSlotsOf } from '../../tensor/packing/layout.js';
import { asEncoder } from '../blocks/encoder.js';
import type { ClientModel } from '../run/conversation.js';
import {
  checkEncoderOutput,
  checkTexts,
  type Encoder,
  type EncoderOutput,
  type EncoderText,
} from '../run/encoder/encoder.js';
import { encryptRun, rowsOfTexts } from '../run/encoder/inputs.js';
import { runsFor, type RunSize } from '../run/encoder/runs.js';
import { decryptHead } from '../run/logits.js';
import { type RemoteCall, RemoteModel, type RemoteOptions } from './remote-model.js';

function callFor(
  params: Params,
  model: ClientModel,
  { tokens, sequences, pooling, logits }: RunSize & EncoderOutput,
  texts: readonly EncoderText[],
): RemoteCall<Float32Array[]> {
  const { width, heads, headDim, labels } = asEncoder(model.config);
  const rows = [tokens, sequences];
  const mask = maskLayout(logSlotsOf(params), [...rows, heads, headDim]).shape;
  const shape = [pooling === 'none' ? tokens : 1, sequences, logits ? labels : width];
  return {
    request: { kind: 'encoder', run: { tokens, sequences, pooling, logits } },
    token: 0,
    sizes: { inputs: [[...rows, width], mask, ...(pooling === 'mean' ? [[...rows, 1]] : [])], outputs: [shape] },
    encrypt: (cipher, inputs) => encryptRun(cipher, model, inputs, texts),
    decrypt: (cipher, [output]) => rowsOfTexts(decryptHead(cipher, { ...output!, ending: [] }, 'result'), shape, texts),
  };
}

export async function remoteEncoder(model: ClientModel, options: RemoteOptions): Promise<Encoder> {
  const config = asEncoder(model.config);
  const remote = await RemoteModel.open(model.digest, options);
  const { params, stats } = remote;
  return {
    simulated: false,
    stats,
    async encode(texts, output, listeners) {
      checkEncoderOutput(config, output);
      checkTexts(config, texts);
      const runs = runsFor(
        params,
        config,
        texts.map(({ ids }) => ids.length),
      );
      const calls = runs.map((run) =>
        callFor(
          params,
          model,
          { ...run, ...output },
          run.texts.map((text) => texts[text]),
        ),
      );
      const rows: Float32Array[] = [];
      for (const [i, found] of (await remote.callAll(calls, listeners)).entries())
        runs[i].texts.forEach((text, sequence) => (rows[text] = found[sequence]));
      return rows;
    },
    close: () => remote.close(),
  };
}
