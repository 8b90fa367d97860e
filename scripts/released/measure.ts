// One measurement of one build, in a process of its own: measure.js BUILD bootstrap | measure.js BUILD token MODEL.
// It prints its seconds as JSON. The release has its benchmark's helpers in another folder, and fewer of them.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { median } from '../../bench/meter.js';
import { seededUniform } from '../../bench/score-samples.js';
import type { CkksCiphertext } from '../../he/ckks-ciphertext.js';
import type { MatrixCache } from '../../he/linear/matrix-cache.js';

export interface Measured {
  readonly seconds: number;
  readonly bits?: number;
}

const [root, work, model] = process.argv.slice(2);

/** The first of these modules that the build has. */
function load<Module>(...paths: string[]): Promise<Module> {
  const files = paths.map((path) => join(root, 'dist', `${path}.js`));
  return import(pathToFileURL(files.find(existsSync)!).href);
}

/** 64 slots to level 8 on one thread, by the build's fastest method. The median of 7, after one that makes the keys. */
async function bootstrap(): Promise<Measured> {
  const { paramsNamed } = await load<typeof import('../../he/params.js')>('he/params');
  const { Ring } = await load<typeof import('../../he/ring/ring.js')>('he/ring/ring');
  const { CkksEvaluator } = await load<typeof import('../../he/ckks-evaluator.js')>('he/ckks-evaluator');
  const { KeyHolder } = await load<typeof import('../../he/keys/key-holder.js')>('he/keys/key-holder');
  const { SecretKey } = await load<typeof import('../../he/keys/secret-key.js')>('he/keys/secret-key');
  const { upload, download } = await load<typeof import('../../he/formats/ciphertexts.js')>('he/formats/ciphertexts');
  const layout = await load<typeof import('../../he/bootstrap/layout.js')>('he/bootstrap/layout');
  const keys = await load<typeof import('../../bench/keys-in-memory.js')>(
    'bench/keys-in-memory',
    'scripts/bench/keys-in-memory',
  );
  const matrices = await load<Record<string, typeof MatrixCache>>(
    'he/linear/matrix-cache',
    'he/bootstrap/transform-cache',
  );

  const params = paramsNamed();
  const ring = Ring.open(params, { device: 'cpu', threads: 1 });
  const holder = new KeyHolder(Ring.open(params, { device: 'cpu' }), new SecretKey(params));
  const ev = new CkksEvaluator(
    ring,
    keys.keysInMemory(ring, holder),
    new (matrices.MatrixCache ?? matrices.TransformCache)(ring),
  );
  const request = { slots: 64, level: 8, scale: params.scale, amplitude: 2 };
  const random = seededUniform(1);
  const values = Float64Array.from({ length: request.slots }, () => 2 * random() - 1);
  const level = layout.bootstrapInputLevel(request.slots);
  const input = upload(ring, [holder.encrypt(values, { level, scale: params.scale })]);
  const run = (): CkksCiphertext => ev.rescale(ev.bootstrap(input, request));
  const slots = holder.decrypt(ring.scope(() => download(ring, run()))[0]);
  const errors = slots.map((x, i) => Math.abs(x - 2 * Math.sin(values[i % values.length] / 2)));
  const times = Array.from({ length: 7 }, () => {
    const start = performance.now();
    ring.scope(() => void run());
    return (performance.now() - start) / 1000;
  });
  return { seconds: median(times), bits: -Math.log2(errors.reduce((a, b) => Math.max(a, b))) };
}

/** The mean of the second and third token, with only the softmaxes encrypted. */
async function token(): Promise<Measured> {
  const transformers = await import('@huggingface/transformers');
  const { withEncryptedSoftmax } = await load<typeof import('../../index.js')>('index');
  const generate = await withEncryptedSoftmax(transformers).pipeline('text-generation', model, { dtype: 'fp32' });
  const times: number[] = [];
  const streamer = new transformers.TextStreamer(generate.tokenizer, {
    skip_prompt: true,
    callback_function: () => undefined,
    token_callback_function: () => void times.push(performance.now() / 1000),
  });
  await generate('Once upon a time', { max_new_tokens: 3, streamer });
  await generate.dispose();
  return { seconds: (times[2] - times[0]) / 2 };
}

console.log(JSON.stringify(await (work === 'bootstrap' ? bootstrap() : token())));
