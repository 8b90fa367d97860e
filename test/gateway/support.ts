// A user who speaks the protocol directly, and so can also speak it wrongly.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { addUser } from '../../gateway/users.js';
import { loadCiphertexts, saveCiphertexts } from '../../he/formats/ciphertexts.js';
import { ownerHeader } from '../../he/formats/owner.js';
import { keyName } from '../../he/keys/key-id.js';
import { Keyring } from '../../he/keys/keyring.js';
import { keyringCipher } from '../../models/run/cipher.js';
import { stepsFor } from '../../models/run/steps.js';
import { embeddingEncryptor } from '../../models/run/tokens.js';
import { startGateway } from '../../scripts/gateway/processes.js';
import { mergedAlarmRings } from '../../tensor/circuit/merged-alarm.js';
import { logSlotsOf, unpack } from '../../tensor/packing/layout.js';
import { scratch } from '../queue/support.js';

export const toyKeyring = (keys = scratch()) => Keyring.open({ params: 'insecure-n12', keys, threads: 1 }, 'create');

/** A users file, and gateways that share it and their data. */
export function toyOwner(server: string) {
  const folder = scratch();
  const users = join(folder, 'users.json');
  return {
    folder,
    users,
    data: join(folder, 'users.data'),
    add: (name: string, limits = {}) => addUser(users, name, limits),
    serve(...flags: string[]) {
      const own = flags.includes('--redis') ? [] : ['--threads', '1', '--device', 'cpu'];
      return startGateway(['--users', users, '--model', server, '--params', 'insecure-n12', ...own, ...flags]);
    },
  };
}

export class RawUser {
  keySet!: string;
  listing: any;

  constructor(
    public url: string,
    readonly token: string,
    readonly keyring: Keyring,
    readonly model: { checkpoint: any },
  ) {}

  async send(method: string, path: string, body?: unknown, headers = {}) {
    const isBytes = body instanceof Uint8Array;
    const type = body === undefined ? {} : { 'content-type': `application/${isBytes ? 'octet-stream' : 'json'}` };
    const response = await fetch(this.url + path, {
      method,
      headers: { authorization: `Bearer ${this.token}`, ...type, ...headers },
      body: isBytes ? (body as any) : JSON.stringify(body),
    });
    const bytes = Buffer.from(await response.arrayBuffer());
    const json = response.headers.get('content-type')?.includes('json') ? JSON.parse(String(bytes)) : undefined;
    return { status: response.status, headers: response.headers, bytes, json };
  }

  async ok(method: string, path: string, body?: unknown) {
    const { status, json, bytes } = await this.send(method, path, body);
    if (status >= 300) throw new Error(`${method} ${path}: ${status} ${bytes}`);
    return json ?? bytes;
  }

  async open() {
    [this.listing] = (await this.ok('GET', '/v1/models')).models;
    this.keySet = (await this.ok('POST', '/v1/key-sets', ownerHeader(this.keyring.owner))).id;
    return this;
  }

  request(from: object, length = 1) {
    const { name: model, digest } = this.listing;
    return { kind: 'decoder', model, digest, keySet: this.keySet, from, lengths: [length] };
  }

  keyFile = (id) => readFileSync(this.keyring.folder.evaluationPath(this.keyring.owner, keyName(id)));

  keyPath = (id, offset = 0) =>
    `/v1/key-sets/${this.keySet}/keys/${keyName(id)}?offset=${offset}&bytes=${this.keyFile(id).length}`;

  async sendKeys(ids) {
    await this.keyring.addKeys(ids);
    for (const id of ids) await this.ok('PATCH', this.keyPath(id), this.keyFile(id));
  }

  /** Plans a call after `history`, which is the prefix or a call that is done, and sends the keys that it lacks. */
  async prepare(history: number[] | { id: string; state: any }, tokens: number[]) {
    const fresh = Array.isArray(history);
    const plan = await this.ok(
      'POST',
      '/v1/calls',
      this.request(fresh ? { prefix: history } : { after: history.id }, tokens.length),
    );
    await this.sendKeys(plan.keys);

    const before = fresh ? { rows: history.length } : history.state;
    const { checkpoint } = this.model;
    const steps = stepsFor(this.keyring.owner.params, checkpoint.config, before, [tokens.length]);
    const encrypt = embeddingEncryptor(keyringCipher(this.keyring), checkpoint, before, [tokens]);
    const ciphertexts = steps.flatMap((step, i) => encrypt({ ...step, ...plan.steps[i], stages: [plan.steps[i]] }));
    const state = { rows: before.rows + tokens.length, gaps: steps[0].gaps };
    const path = `/v1/calls/${plan.id}`;
    return { ...plan, path, state, ciphertexts, input: saveCiphertexts(this.keyring.owner, ciphertexts) };
  }

  async start(history, tokens: number[]) {
    const call = await this.prepare(history, tokens);
    await this.ok('PUT', `${call.path}/input`, call.input);
    return call;
  }

  async ended({ path }) {
    for (;;) {
      const status = await this.ok('GET', `${path}?wait=10`);
      if (status.status !== 'running') return status;
    }
  }

  async finish(call) {
    const status = await this.ended(call);
    if (status.status !== 'done') throw new Error(JSON.stringify(status));
    const returned = loadCiphertexts(await this.ok('GET', `${call.path}/output`)).ciphertexts;
    const slots = returned.map((c) => this.keyring.decryptor.decrypt(c));
    const logits = unpack(logSlotsOf(this.keyring.owner.params), call.steps.at(-1).output.layout, slots);
    return { ...call, returned, slots, logits, rings: mergedAlarmRings(slots.at(-1)!) };
  }

  advance = async (history, tokens: number[]) => this.finish(await this.start(history, tokens));
}
