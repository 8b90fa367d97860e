// Simulates a model with a gateway's steep checks, and tells how much of the merged alarm's room each text takes.
// It fails if one would ring.
//   node dist/scripts/gateway/alarm-check.js MODEL TEXT... [--new-tokens 1]
import { parseArgs } from 'node:util';
import { paramsNamed } from '../../he/params.js';
import type { SimulatedCiphertext } from '../../he/simulator.js';
import { isEncoder } from '../../models/blocks/encoder.js';
import { simulatedBackend } from '../../models/run/backends.js';
import { simulatedCipher } from '../../models/run/cipher.js';
import { DecoderDriver, initialState, type StepOutput } from '../../models/run/driver.js';
import { openThread } from '../../models/run/driver-jobs.js';
import { EncoderDriver } from '../../models/run/encoder/driver.js';
import { usualOutput } from '../../models/run/encoder/encoder.js';
import { encryptRun } from '../../models/run/encoder/inputs.js';
import { paddedLength } from '../../models/run/encoder/runs.js';
import { decryptHead } from '../../models/run/logits.js';
import { embeddingEncryptor } from '../../models/run/tokens.js';
import { openChosenModel, withRanges } from '../../plugin/tasks/open.js';
import { QUIET_ROOM } from '../../tensor/circuit/merged-alarm.js';

type Call = readonly StepOutput<SimulatedCiphertext>[];

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { 'new-tokens': { type: 'string', default: '1' } },
});
const [name, ...texts] = positionals;
const params = paramsNamed();
const opened = await openChosenModel({ model: name }, { simulate: true });
const { client, served } = await withRanges(opened);
const model = { ...client, steep: true };
const cipher = simulatedCipher(params);
const thread = openThread(params, model, served);
const encoder = new EncoderDriver(params, model, simulatedBackend(thread), thread);
const decoder = new DecoderDriver(params, model, simulatedBackend(thread), thread);

async function* encoderCalls(text: string): AsyncGenerator<Call> {
  const framed = opened.codec.frame(opened.codec.encode(text));
  const run = { ...usualOutput(model.config), tokens: paddedLength(framed.ids.length), sequences: 1 };
  const plan = await encoder.plan(run);
  yield [await encoder.run(plan, encryptRun(cipher, model, plan.inputs, [framed]), {})];
}

async function* decoderCalls(text: string): AsyncGenerator<Call> {
  let state = initialState<SimulatedCiphertext>(opened.start);
  let tokens = opened.codec.encode(text);
  for (let i = 0; i < Number(values['new-tokens']); i++) {
    const plan = await decoder.plan(state, [tokens.length]);
    const next = await decoder.run(state, plan, embeddingEncryptor(cipher, model, state, [tokens]), {});
    yield next.outputs;
    const logits = decryptHead(cipher, next.outputs.at(-1)!.head!, 'token');
    tokens = [logits.reduce((best, logit, at) => (logit > logits[best] ? at : best), 0)];
    state = next.state;
  }
}

/** Of the worst slot. The gateway's random factors are 2 at most. */
function shareOfRoom(call: Call): number {
  const sums = new Float64Array(params.slots);
  for (const alarm of call.flatMap(({ stages }) => stages).flatMap(({ alarms }) => alarms))
    for (const [slot, value] of cipher.decrypt(alarm).entries()) sums[slot] += 2 * Math.abs(value);
  return Math.max(...sums) / QUIET_ROOM;
}

for (const text of texts) {
  for await (const call of isEncoder(model.config) ? encoderCalls(text) : decoderCalls(text)) {
    const share = shareOfRoom(call);
    console.log(JSON.stringify({ text, share }));
    if (!(share < 1)) process.exitCode = 1;
  }
}
await thread.close();
