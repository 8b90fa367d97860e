// What passes between `bench card` and the process that runs one of its steps.

export const STEPS = ['kernels', 'bootstrap', 'layer', 'demo', 'gpt2'] as const;
export type StepName = (typeof STEPS)[number];

/** What a user can tune. */
export interface KernelChoice {
  readonly ntt: 'integers' | 'doubles';
  readonly group: number;
}

export interface StepOrder {
  readonly step: StepName;
  readonly device: string;
  readonly params: string;
  readonly threads?: number;
  /** Keeps keys and models from step to step. */
  readonly folder: string;
}

export interface Finding {
  /** For people. */
  readonly text: string;
  readonly figures?: object;
  /** Of two choices, the one with the lower cost is taken for the later steps. */
  readonly cost?: number;
  readonly failed?: boolean;
}

export type ReportFinding = (finding: Finding) => void;

export function environmentFor({ ntt, group }: KernelChoice): Record<string, string> {
  return { CIPHERMAX_GPU_NTT: ntt, CIPHERMAX_CUDA_GROUP: String(group), CIPHERMAX_OPENCL_GROUP: String(group) };
}
