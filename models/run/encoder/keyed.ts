// An encoder as its user sees it. This is the party with the secret key: it makes the keys that the driver lists, hands
// it encrypted embeddings and masks, and decrypts what it gives back. Nothing is decrypted before a call's last job is back.
import type { Target } from '../../../he/evaluator.js';
import type { Keyring } from '../../../he/keys/keyring.js';
import type { Params } from '../../../he/params.js';
import type { Worker } from '../../../jobs/worker.js';
import type { Listeners } from '../../../support/progress.js';
import { asEncoder } from '../../blocks/encoder.js';
import type { ServedModel } from '../../files/served.js';
import { simulatedBackend, workerBackend } from '../backends.js';
import { keyringCipher, simulatedCipher } from '../cipher.js';
import type { ClientModel } from '../conversation.js';
import { openThread } from '../driver-jobs.js';
import type { StepOutput } from '../driver.js';
import { KeyedModel } from '../keyed-model.js';
import { readResult } from '../logits.js';
import { EncoderDriver } from './driver.js';
import { checkEncoderOutput, checkTexts, type Encoder, type EncoderOutput, type EncoderText } from './encoder.js';
import { encryptRun, rowsOfTexts } from './inputs.js';
import { runsFor } from './runs.js';

class KeyedEncoder<C extends Target> extends KeyedModel<C, EncoderDriver<C>> implements Encoder {
  encode(texts: readonly EncoderText[], output: EncoderOutput, own?: Listeners): Promise<Float32Array[]> {
    const { cipher, driver, model } = this;
    return this.call(own, async (listeners) => {
      const config = asEncoder(model.config);
      checkEncoderOutput(config, output);
      checkTexts(config, texts);
      const lengths = texts.map(({ ids }) => ids.length);
      const runs = runsFor(cipher.params, config, lengths);
      const textsOf = (run: number): EncoderText[] => runs[run].texts.map((text) => texts[text]);

      const results: StepOutput<C>[] = [];
      for (const [i, { tokens, sequences }] of runs.entries()) {
        const plan = await driver.plan({ ...output, tokens, sequences }, listeners.signal);
        await cipher.makeKeys(plan.keys, listeners);
        results.push(await driver.run(plan, encryptRun(cipher, model, plan.inputs, textsOf(i)), listeners));
      }
      const rows: Float32Array[] = [];
      for (const [i, result] of results.entries()) {
        const found = rowsOfTexts(readResult(cipher, config, result), result.head!.layout.shape, textsOf(i));
        runs[i].texts.forEach((text, sequence) => (rows[text] = found[sequence]));
      }
      return rows;
    });
  }
}

export function encryptedEncoder(keyring: Keyring, worker: Worker, model: ClientModel, listeners: Listeners): Encoder {
  const { folder, owner } = keyring;
  const backend = workerBackend(worker, folder, owner);
  const driver = new EncoderDriver(owner.params, model, backend, openThread(owner.params, model));
  return new KeyedEncoder(keyringCipher(keyring), driver, model, listeners);
}

export function simulatedEncoder(
  params: Params,
  model: ClientModel,
  served: ServedModel,
  listeners: Listeners,
): Encoder {
  const thread = openThread(params, model, served);
  const driver = new EncoderDriver(params, model, simulatedBackend(thread), thread);
  return new KeyedEncoder(simulatedCipher(params), driver, model, listeners);
}
