import { existsSync } from 'node:fs';
import { Worker as Thread } from 'node:worker_threads';

/** Starts a module, named by its `.js` URL, on a thread. Run from the sources, that is its `.ts` file, through tsx. */
export function startThread(entry: URL, workerData: unknown): Thread {
  // Flags such as --input-type or a loader are the caller's, and would stop the entry from loading.
  const options = { workerData, execArgv: [] };
  const source = new URL(entry.href.replace(/\.js$/, '.ts'));
  if (existsSync(entry) || !existsSync(source)) return new Thread(entry, options);
  const [tsx, module] = [import.meta.resolve('tsx/esm/api'), source.href].map((url) => JSON.stringify(url));
  const code = `import(${tsx}).then(({ register }) => (register(), import(${module})));`;
  return new Thread(code, { ...options, eval: true });
}
