import type { DemoShape } from './llama.js';
import type { Vocabulary } from './vocabulary.js';

/** What train.ts saves as JSON and export.ts reads. */
export interface Checkpoint {
  readonly shape: DemoShape;
  readonly vocabulary: Vocabulary;
  readonly weights: Record<string, { readonly rows: number; readonly columns: number; readonly values: number[] }>;
}
