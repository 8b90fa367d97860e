// Turns PTX into C++, an instruction a statement, so that the stand-in driver runs the very text that ships. A block's
// threads run one after another from barrier to barrier. kernel-runtime.hpp has the helpers.

interface Instruction {
  readonly label?: string;
  readonly guard?: string;
  /** As in ['mul', 'hi', 'u64']. */
  readonly name: string[];
  readonly operands: string[];
}

const REGISTER = /%[a-z]+\d+\b/g;
const TYPE = /^(?:[bsu](?:8|16|32|64)|f32|f64|pred)$/;
const INFIX = { add: '+', sub: '-', and: '&', or: '|', xor: '^' };
const COMPARISONS = { eq: '==', ne: '!=', lt: '<', le: '<=', gt: '>', ge: '>=', lo: '<', ls: '<=', hi: '>', hs: '>=' };
/** kernel-runtime.hpp has a function for each, named by the instruction without its type. */
const HELPED = /^(?:shl|shr|min|max|abs|div|rem|bfe|bfi|clz|popc|brev|prmt|mul_hi|mul_wide|fma_rn|shf_[lr]_wrap)$/;

const registersIn = (text = ''): string[] => text.match(REGISTER) ?? [];
const unsigned = (type: string): string => type.replace(/^s/, 'u');
const listOf = (operand: string): string[] => operand.replace(/[{} ]/g, '').split(',');

function parse(body: string): Instruction[] {
  const statements = body.matchAll(/^(\$?\w+):|^[\s{]*(?:@(!?%\w+)\s+)?([a-z][\w.]*)\s*([^;]*);/gm);
  return [...statements].map(([, label, guard, name = 'label', operands = '']) => ({
    label,
    guard,
    name: name.split('.'),
    operands: operands.match(/\{[^}]*\}|[^,\s][^,]*/g) ?? [],
  }));
}

/** The registers that are read after each instruction, before they are written. */
function liveAfter(code: Instruction[]): Set<string>[] {
  const before = code.map(() => new Set<string>());
  const after = code.map(() => new Set<string>());
  const labels = new Map(code.map(({ label }, i) => [label, i]));
  for (let grown = true; grown;) {
    grown = false;
    for (let i = code.length - 1; i >= 0; i--) {
      const { name, guard, operands } = code[i];
      const goesOn = guard || !['bra', 'ret'].includes(name[0]);
      const next = [...(goesOn ? [i + 1] : []), ...(name[0] === 'bra' ? [labels.get(operands[0])!] : [])];
      after[i] = new Set(next.flatMap((j) => [...(before[j] ?? [])]));
      const writes = name[0] !== 'st' && !guard;
      const written = writes ? registersIn(operands[0]) : [];
      const read = registersIn([guard, ...operands.slice(writes ? 1 : 0)].join());
      const live = new Set([...[...after[i]].filter((register) => !written.includes(register)), ...read]);
      grown ||= live.size > before[i].size;
      before[i] = live;
    }
  }
  return after;
}

function value(operand: string, type: string): string {
  if (/^0d/.test(operand)) return `bits<f64>(0x${operand.slice(2)}ULL)`;
  if (/^0f/.test(operand)) return `bits<f32>(0x${operand.slice(2)}U)`;
  if (/^-?\d/.test(operand)) return `${type}(${operand.replace(/U$/, '')}ULL)`;
  if (operand.startsWith('{')) return `join(${listOf(operand).join()})`;
  return `bits<${type}>(${operand})`;
}

function access({ name, operands }: Instruction, type: string): string {
  const loads = name[0] === 'ld';
  const [data, place] = loads ? operands : operands.toReversed();
  const address = place.slice(1, -1);
  if (name[1] === 'param') return `put(${data}, *static_cast<${type}*>(arguments[${/\d+$/.exec(address)}]));`;
  const items = listOf(data);
  const start = `at<${type}, ${items.length}>(${name.includes('shared') ? `u64(shared) + u32(${address})` : address})`;
  const move = (item: string, i: number) => (loads ? `put(${item}, p[${i}]);` : `p[${i}] = ${value(item, type)};`);
  return `{ auto* p = ${start}; ${items.map(move).join(' ')} }`;
}

function expression({ name, operands }: Instruction, types: string[]): string | undefined {
  const type = types.at(-1)!;
  const operation = name.filter((part) => !TYPE.test(part)).join('_');
  const typed = operands.slice(1).map((operand) => value(operand, type));
  const [a, b, c] = operands.slice(1).map((operand) => value(operand, unsigned(type)));
  const sign = INFIX[operation.replace(/_rn$/, '')];
  if (sign) return `${type}(${a} ${sign} ${b})`;
  if (HELPED.test(operation)) return `ptx::${operation.replace(/^(div|abs)$/, '$1_')}<${type}>(${typed.join()})`;
  if (name[0] === 'setp' && name.length === 3 && COMPARISONS[name[1]]) return typed.join(COMPARISONS[name[1]]);
  if (name[0] === 'cvta' && !name.includes('shared')) return a;
  // Between integers, or to the nearest float, C++ converts as PTX does.
  if (operation === 'cvt' || (operation === 'cvt_rn' && types[0][0] === 'f')) return `${types[0]}(${typed[0]})`;
  if (operation === 'cvt_rni') return `${types[0]}(__builtin_rint(${typed[0]}))`;
  if (operation === 'cvt_rzi') return `${types[0]}(__builtin_trunc(${typed[0]}))`;
  return {
    mov: a,
    div_rn: `${a} / ${b}`,
    neg: `${type}(-${a})`,
    not: type === 'pred' ? `!${a}` : `${type}(~${a})`,
    selp: `${operands[3]} ? ${a} : ${b}`,
    mul_rn: `${a} * ${b}`,
    mul_lo: `${type}(1U * ${a} * ${b})`,
    mad_lo: `${type}(1U * ${a} * ${b} + ${c})`,
  }[operation];
}

function statement(instruction: Instruction): string {
  const { label, name, operands } = instruction;
  const types = name.filter((part) => TYPE.test(part));
  if (label) return `${label}:;`;
  if (name[0] === 'bra') return `goto ${operands[0]};`;
  if (name[0] === 'ret') return 'return kExited;';
  if (name[0] === 'ld' || name[0] === 'st') return access(instruction, types[0]);
  const result = expression(instruction, types);
  if (!result) throw new Error(`translate-ptx.ts does not know the instruction ${name.join('.')} yet.`);
  return operands[0].startsWith('{')
    ? `split(${result}, ${listOf(operands[0]).join()});`
    : `put(${operands[0]}, ${result});`;
}

function translateKernel(name: string, head: string, body: string): string {
  const code = parse(body);
  const live = body.includes('bar.sync') ? liveAfter(code) : [];
  const used = new Set(registersIn(body));
  const registers = [...body.matchAll(/\.reg \.(\w+)\s+(%[a-z]+)<(\d+)>/g)].flatMap(([, type, prefix, count]) =>
    Array.from({ length: Number(count) }, (_, i) => prefix + i)
      .filter((r) => used.has(r))
      .map((r) => `${type} ${r};`),
  );
  let sharedBytes = 0;
  const shared = [...body.matchAll(/\.shared .* \.b8 (\w+)\[(\d+)\]/g)].map(([, array, bytes]) => {
    const start = Math.ceil(sharedBytes / 16) * 16;
    sharedBytes = start + Number(bytes);
    return `constexpr u32 ${array} = ${start};`;
  });
  const resumptions: string[] = [];
  const statements = code.map((instruction, i) => {
    const guard = instruction.guard ? `if (${instruction.guard}) ` : '';
    if (instruction.name[0] !== 'bar') return guard + statement(instruction);
    const each = (line: (register: string, place: number) => string) => [...live[i]].map(line).join(' ');
    resumptions.push(`case ${i}: ${each((r, place) => `put(${r}, kept[${place}]);`)} goto after${i};`);
    return `${guard}{ ${each((r, place) => `put(kept[${place}], ${r});`)} return ${i}; } after${i}:;`;
  });
  const kept = Math.max(0, ...code.map(({ name }, i) => (name[0] === 'bar' ? live[i].size : 0)));
  const sizes = [...head.matchAll(/\.param \.\w(\d+)/g)].map(([, bits]) => Number(bits) / 8);
  const [, threads] = /\.maxntid (\d+)/.exec(head)!;
  return `static inline int thread_of_${name}(THREAD_PARAMETERS) {
    ${[...registers, ...shared].join('\n')}
    switch (resume) { ${resumptions.join('\n')} }
    ${statements.join('\n')}
    return kExited;
  }
  extern "C" const Kernel ${name}{{${sizes}}, ${threads}, ${sharedBytes}, RunBlock<thread_of_${name}, ${kept}, ${sharedBytes}>};`;
}

export function translatePtx(ptx: string): string {
  // The register %f32 must not take the name of a type.
  const text = ptx.replace(/\/\/.*/g, '').replace(/%f(?=[\d<])/g, '%single');
  const tables = [...text.matchAll(/^(?:\.visible )?\.(?:const|global) .* \.b8 (\w+)\[(\d+)\] = (\{.*\});/gm)].map(
    ([, name, bytes, values]) => `alignas(16) static const u8 bytes_${name}[${bytes}] = ${values};
      #define ${name} u64(bytes_${name})`,
  );
  const kernels = [...text.matchAll(/\.entry (\w+)\(([^{]*)\{\n([^]*?)\n\}\n(?=\s*(?:\.visible|$))/g)];
  const translated = kernels.map(([, name, head, body]) => translateKernel(name, head, body));
  return ['#include "kernel-runtime.hpp"', ...tables, ...translated].join('\n').replaceAll('%', '').replaceAll('$', '');
}
