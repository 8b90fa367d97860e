// Private search: a query is embedded and scored against the owner's passages, and only the scores are decrypted.
//
//   hf download sentence-transformers/all-MiniLM-L6-v2 --local-dir minilm
//   node examples/7-private-search.js n16 minilm
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as transformers from '@huggingface/transformers';
import { withEncryptedModel } from 'ciphermax';

const [params, embedder] = process.argv.slice(2);
assert.ok(embedder, 'Name the parameters, and the folder of a BERT that embeds by the mean of its tokens.');
const passages = ['Rent is due on the first.', 'The old ferry left the harbour.', 'Maria works in Munich.'];
const query = 'when is rent due';

// The owner knows the passages, so their vectors need no encryption.
const clear = await withEncryptedModel(transformers, { params, simulate: true }).pipeline(
  'feature-extraction',
  embedder,
);
const vectors = await clear(passages, { pooling: 'mean', normalize: true });

// The index is the same model with a classifier on top, whose labels are the passages and whose rows are their vectors.
// `ciphermax compile` would split it into a half for the owner's workers and a half for users, which has no vectors.
const index = mkdtempSync(join(tmpdir(), 'index-'));
process.on('exit', () => rmSync(index, { recursive: true }));
cpSync(embedder, index, {
  recursive: true,
  dereference: true,
  filter: (path) => !/onnx$|openvino$|\.(bin|h5|ot)$/.test(path),
});
const config = JSON.parse(readFileSync(join(index, 'config.json'), 'utf8'));
const id2label = Object.fromEntries(passages.map((_, i) => [i, `passage ${i}`]));
const classifier = { ...config, architectures: ['BertForTokenClassification'], id2label, label2id: undefined };
writeFileSync(join(index, 'config.json'), JSON.stringify(classifier));
addTensors(join(index, 'model.safetensors'), {
  'classifier.weight': vectors,
  'classifier.bias': { dims: [passages.length], data: new Float32Array(passages.length) },
});

// The worker runs the layers, takes the mean of the tokens and multiplies it by the vectors, all on ciphertexts.
const search = await withEncryptedModel(transformers, { params }).pipeline('token-classification', index);
const { logits: scores } = await search.model({ ...search.tokenizer(query), pooling: 'mean' });
await search.dispose();

// A score is the cosine times the length of the query's vector, so the order is that of the cosines.
const expected = await clear(query, { pooling: 'mean' });
await clear.dispose();
vectors.tolist().forEach((vector, i) => {
  console.log(scores.data[i].toFixed(2), passages[i]);
  const product = vector.reduce((sum, value, j) => sum + value * expected.data[j], 0);
  assert.ok(Math.abs(scores.data[i] - product) < 0.05);
});

/** A safetensors file is the length of a JSON header, that header, and the tensors' bytes. */
function addTensors(path, tensors) {
  const file = readFileSync(path);
  const headerEnd = 8 + Number(file.readBigUInt64LE());
  const header = JSON.parse(file.toString('utf8', 8, headerEnd));
  let body = file.subarray(headerEnd);
  for (const [name, { dims, data }] of Object.entries(tensors)) {
    header[name] = { dtype: 'F32', shape: dims, data_offsets: [body.length, body.length + data.byteLength] };
    body = Buffer.concat([body, Buffer.from(data.buffer)]);
  }
  const json = Buffer.from(JSON.stringify(header));
  writeFileSync(path, Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, body]));
}
