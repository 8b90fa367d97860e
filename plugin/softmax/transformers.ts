import { checkHost, isModelClass, withLoader } from '../host.js';
import type { HostModel, HostPipeline, HostTokenizer, Loader } from '../host.js';
import { encryptModel, loadSplit } from './load.js';
import { checkOptions } from './options.js';
import type { PluginOptions } from './options.js';
import { shareService } from './shared-service.js';
import type { OpenService } from './shared-service.js';

/**
 * A copy of the transformers.js module whose `pipeline` and model classes load models with every softmax
 * encrypted. What they return has an `encryption` property. The module itself is left as it was.
 */
export function hookTransformers<T extends object>(
  transformers: T,
  openService: OpenService,
  options: PluginOptions = {},
): T {
  const host = checkHost(transformers);
  const settings = checkOptions(options);
  const open = shareService(openService);

  async function pipeline(...args: unknown[]): Promise<HostPipeline> {
    const split = await loadSplit(
      host,
      () => host.pipeline(...args),
      ({ model }) => model,
    );
    const { gate } = await encryptModel(split, async () => split.loaded.tokenizer, open, settings);
    return Object.defineProperty(split.loaded, 'encryption', { value: gate.encryption });
  }

  function hookClass(stock: Loader<HostModel>): Loader<HostModel> {
    const load: Loader<HostModel>['from_pretrained'] = async (id, loadOptions) => {
      const split = await loadSplit(
        host,
        () => stock.from_pretrained(id, loadOptions),
        (model) => model,
      );
      // A folder without a tokenizer is calibrated on token ids alone.
      const tokenizer = (): Promise<HostTokenizer | undefined> =>
        host.AutoTokenizer.from_pretrained(id, loadOptions).catch(() => undefined);
      await encryptModel(split, tokenizer, open, settings);
      return split.model;
    };
    return withLoader(stock, load);
  }

  const classes = Object.entries(transformers).filter(([, member]) => isModelClass(host, member));
  return { ...transformers, ...Object.fromEntries(classes.map(([name, stock]) => [name, hookClass(stock)])), pipeline };
}
