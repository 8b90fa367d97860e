// What the commands say when a host cannot load a model's ONNX files.
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { CiphermaxError } from '../../support/errors.js';

/** `folder` is the user's own if `local`, and else in the cache. */
export interface ModelLocation {
  readonly folder: string;
  readonly local: boolean;
}

/** Turns a host's failure to load into an error with a remedy. */
export function explainLoadFailure(cause: unknown, name: string, model: ModelLocation): CiphermaxError {
  if (cause instanceof CiphermaxError) return cause;
  const reason = String(cause instanceof Error ? cause.message : cause).replace(/\.$/, '');
  // Both hosts word a missing file in these ways, and end with its path or address in quotation marks.
  const missing = /(?:not found locally|Could not locate|access to file).*[\\/](onnx[\\/][^\\/]+\.onnx)"$/.exec(reason);
  const message = missing
    ? describeMissingGraph(name, model, missing[1])
    : `Cannot load ${name}: ${reason}. Check the name, the connection, and that it has an onnx folder.`;
  return new CiphermaxError('BAD_FILE', message, { cause });
}

function describeMissingGraph(name: string, { folder, local }: ModelLocation, file: string): string {
  const graphsIn = (path: string): string[] =>
    local && existsSync(path) ? readdirSync(path).filter((entry) => entry.endsWith('.onnx')) : [];
  const cause = `Cannot load ${name}: it has no ONNX file ${file}.`;
  const others = graphsIn(join(folder, 'onnx'));
  if (others.length > 0) {
    return `${cause} Its onnx folder holds ${others.join(', ')}. It needs a file for --dtype and --host, so change those.`;
  }
  if (graphsIn(folder).length > 0) return `${cause} Move its .onnx files, and their data, into a subfolder named onnx.`;
  return (
    `${cause} ${local ? 'Export' : 'Try another --dtype, or export'} it with ` +
    '`optimum-cli export onnx --model MODEL DIR` and move the .onnx files into DIR/onnx. ' +
    'A model in safetensors may need no export with --encrypt model.'
  );
}
