import type { ModelRanges } from './ranges.js';
import type { CheckpointFiles } from './weights.js';

/** Plain data, for the thread that evaluates. Keep it for as long as that runs: its files are closed when it goes. */
export interface ServedModel {
  readonly digest: string;
  readonly files: CheckpointFiles;
  readonly ranges: ModelRanges;
  /** The most tokens of a conversation. The ranges were calibrated for no more. */
  readonly context: number;
}
