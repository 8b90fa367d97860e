// The gateway's models that the proxy has opened. Each is opened by its first request, and again if the owner replaces it.
import { listModels } from '../../models/remote/client-half.js';
import { Gateway } from '../../models/remote/connection.js';
import type { ListedModel } from '../../models/remote/protocol.js';
import type { Host } from '../host.js';
import { type ModelOptions, type OpenedModel, openListedModel } from '../tasks/open.js';
import { Refusal } from './errors.js';

interface Closable {
  close(): Promise<void>;
}

export class ProxyModels {
  private readonly gateway: Gateway;
  private readonly opened = new Map<string, { readonly digest: string; readonly model: Promise<Closable> }>();

  constructor(
    private readonly host: Host,
    private readonly options: ModelOptions,
  ) {
    this.gateway = new Gateway(options);
  }

  list(signal = this.options.signal): Promise<ListedModel[]> {
    return listModels(this.gateway, { signal });
  }

  async find(name: string, signal?: AbortSignal): Promise<ListedModel> {
    const models = await this.list(signal);
    const model = models.find((listed) => listed.name === name);
    if (model) return model;
    const names = models.map((listed) => listed.name).join(', ');
    throw new Refusal(404, 'model_not_found', `The gateway has no such model. It has: ${names}.`, 'model');
  }

  /** `start` is the same for all models of a kind. */
  async open<Model extends Closable>(
    name: string,
    kind: ListedModel['kind'],
    start: (opened: OpenedModel) => Promise<Model>,
    signal: AbortSignal,
  ): Promise<Model> {
    const listing = await this.find(name, signal);
    if (listing.kind !== kind) {
      const other = kind === 'decoder' ? '/v1/embeddings' : '/v1/completions';
      throw new Refusal(400, 'invalid_value', `${name} is no ${kind}. Choose another model, or ${other}.`, 'model');
    }
    const known = this.opened.get(name);
    if (known?.digest === listing.digest) return known.model as Promise<Model>;
    void close(known?.model);
    // Only a decoder has a public prefix.
    const options = { ...this.options, prefix: kind === 'decoder' ? this.options.prefix : undefined };
    const model = openListedModel(this.host, this.gateway, listing, options).then(start);
    this.opened.set(name, { digest: listing.digest, model });
    model.catch(() => this.opened.get(name)?.model === model && this.opened.delete(name));
    return model;
  }

  async close(): Promise<void> {
    await Promise.all([...this.opened.values()].map(({ model }) => close(model)));
  }
}

const close = async (model?: Promise<Closable>): Promise<void> => (await model?.catch(() => undefined))?.close();
