// A batch on an encoder. The members of a group have one padded length, and go through the model in one call.
import { encoderFiles } from '../../models/files/text-files.js';
import { paddedLength } from '../../models/run/encoder/runs.js';
import type { ModelFlags } from '../import-host.js';
import { type Answerer, answererFor, type EncoderCommand, tasksOfCommand } from '../tasks/encoders/answers.js';
import { type Encodings, encryptedEncodings, type OpenEncoder } from '../tasks/encoders/encodings.js';
import { type TokenizedText, warnOfCuts } from '../tasks/encoders/model.js';
import { type ModelOptions, openChosenModel } from '../tasks/open.js';
import { orStop } from './faults.js';
import { type BatchEngine, type BatchModel, digestFolder, groupAlike, type Member } from './model.js';

export interface EncoderPlan extends ModelOptions, Pick<ModelFlags, 'model' | 'host'> {
  readonly task: EncoderCommand;
}

export async function openEncoderModel(
  plan: EncoderPlan,
  open: OpenEncoder,
  stop: AbortController,
): Promise<BatchModel> {
  const answerer = answererFor(await openChosenModel(plan, plan, tasksOfCommand(plan.task)), plan.task);
  const { name, folder, tokenizer } = answerer.model;
  let encodings: Encodings | undefined;
  return {
    name,
    tokenizer,
    digest: await digestFolder(folder, stop.signal, encoderFiles(folder.path)),
    servedAs: folder.compiled?.digest,
    async start() {
      encodings = await encryptedEncodings(answerer.model, orStop(open, stop));
      return engineOn(encodings, answerer);
    },
    close: async () => encodings?.close(),
  };
}

function engineOn(encodings: Encodings, { model, pooling, prepare, answer }: Answerer): BatchEngine {
  const texts = new WeakMap<Member, TokenizedText>();
  let hasCut = false;
  return {
    failsTogether: true,
    stepsEach: 1,
    admit({ id, prompt, pair }) {
      const text = prepare({ text: prompt as string, pair });
      if (!hasCut) warnOfCuts([text], model.options.onProgress);
      hasCut ||= text.wasCut;
      const member = { id, prompt, ids: text.ids };
      texts.set(member, text);
      return member;
    },
    formGroups: (members, size) => groupAlike(members, size, ({ ids }) => String(paddedLength(ids.length))),
    begin(group) {
      const all = group.map(([member]) => texts.get(member)!);
      let outputs: Promise<Float32Array[]> | undefined;
      return {
        async answer(_member, place) {
          outputs ??= encodings.encode(all, pooling);
          return answer(all[place], (await outputs)[place]);
        },
        leave() {},
      };
    },
  };
}
