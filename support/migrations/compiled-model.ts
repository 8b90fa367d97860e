// Compiled models of version 1, which named each range by its kind and a count, and recorded no choices.
//
// No table can rename them: "norm 3" is the gate at position 0 and the query later, and a bias or a rough root shifts the
// counts again. But a stage's ranges stand in the order of its steps, and that was one wiring for every model. So a walk
// along them knows which block it is in.
import { z } from 'zod';

const stageSchema = z.record(z.string(), z.unknown());
const version1Schema = z.object({ first: z.array(stageSchema), later: z.array(stageSchema) });

/** The names of a stage's projections and norms, in the order that version 1 took them. */
type Wiring = Readonly<Record<'projections' | 'norms', readonly string[]>>;

const LAYER: Wiring = {
  projections: [
    ...['self_attn.k_proj', 'self_attn.v_proj', 'self_attn.q_proj', 'self_attn.o_proj'],
    ...['mlp.gate_proj', 'mlp.up_proj', 'mlp.down_proj'],
  ],
  norms: ['input_layernorm', 'post_attention_layernorm'],
};
const HEAD: Wiring = { projections: ['lm_head'], norms: ['model.norm'] };

/** Those that always meant the same. */
const FIXED = new Map([
  ['state', 'state'],
  ['earlier factor', 'earlier factor'],
  ['cache 1', 'keys#cache'],
  ['cache 2', 'values#cache'],
  ['attention 1', 'self_attn#attention'],
  ['attention 1 scores', 'self_attn#attention scores'],
  ['middle 1', 'middle#add'],
  ['silu 1', 'mlp.gate_proj.activation#apply'],
  ['multiply 1', 'mlp#multiply'],
  ['output 1', 'output#add'],
]);

/** The kinds of a norm's steps, but for its two of "squares". */
const OF_NORM = new Map([
  ['rough squares', 'rough squares'],
  ['rough root', 'rough root'],
  ['evened', 'scaled'],
  ['rmsNorm', 'root'],
  ['factor', 'factor'],
]);

function migrateStage(old: Record<string, unknown>, { projections, norms }: Wiring): unknown {
  const ranges: Record<string, unknown> = {};
  let norm = norms[0];
  /** The projection that came last, or its RoPE. */
  let block = '';
  for (const [key, range] of Object.entries(old)) {
    const kind = key.slice(0, key.lastIndexOf(' '));
    const count = Number(key.slice(kind.length));
    if (kind === 'middle') norm = norms[1];
    if (kind === 'matmul') block = projections[count - 1];
    if (kind === 'rope') block += '.rope';
    const ofNorm = kind === 'squares' ? ['sum', 'squares'][count % 2] : OF_NORM.get(kind);
    ranges[FIXED.get(key) ?? (ofNorm ? `${norm}#${ofNorm}` : `${block}#${kind}`)] = range;
  }
  const choiceOf = (name: string): string => {
    if (`${name}#rough root` in ranges) return 'rough';
    return `${name}#scaled` in ranges ? 'reused' : 'none';
  };
  return { ranges, choices: Object.fromEntries(norms.map((name) => [name, choiceOf(name)])) };
}

/** The contents of a ranges.json of any version, as today's. The file stays as it is, and with it the digest. */
export function migrateModelRanges(version: number, json: unknown): unknown {
  const old = version === 1 ? version1Schema.safeParse(json).data : undefined;
  if (!old) return json;
  const migrate = (stages: typeof old.first): unknown[] =>
    stages.map((stage, i) => migrateStage(stage, i === stages.length - 1 ? HEAD : LAYER));
  return { first: migrate(old.first), later: migrate(old.later) };
}
