// Imports point down each of these lists only, type imports too. Folders in one row do not import each other.
const ROOT = '[^/]+\\.ts$';
const floors = [
  ['scripts/'],
  ['cli/'],
  ['bench/'],
  [ROOT],
  ['plugin/', 'queue/', 'gateway/'],
  ['models/'],
  ['tensor/'],
  ['attention/'],
  ['client/'],
  ['jobs/'],
  ['he/'],
  ['support/'],
];

const SHARED_BY_PLUGINS = 'plugin/(?!batch/|proxy/|tasks/|softmax/)';
// The order inside floors. `models/run/` and `models/compile/` count as one folder.
const inner = [
  [['plugin/batch/', 'plugin/proxy/'], ['plugin/tasks/', 'plugin/softmax/'], [SHARED_BY_PLUGINS]],
  [
    ['models/remote/'],
    ['models/(run|compile)/', 'models/onnx/'],
    ['models/files/'],
    ['models/families/'],
    ['models/blocks/'],
  ],
  [['tensor/program/'], ['tensor/lowering/'], ['tensor/circuit/'], ['tensor/packing/'], [`tensor/${ROOT}`]],
  [['attention/block/'], ['attention/service/'], ['attention/planner/'], ['attention/softmax/']],
];

const anyOf = (patterns) => `^(${patterns.join('|')})`;
const forbid = (name, from, to) => ({ name, severity: 'error', from: { path: anyOf(from) }, to: { path: anyOf(to) } });

function rulesOf(rows) {
  return rows.flatMap((row, i) =>
    row.flatMap((folder) => {
      const barred = [...rows.slice(0, i).flat(), ...row.filter((mate) => mate !== folder)];
      return barred.length > 0 ? [forbid(`${folder} imports only from below`, [folder], barred)] : [];
    }),
  );
}

module.exports = {
  forbidden: [
    ...[floors, ...inner].flatMap(rulesOf),
    forbid('the queue knows only jobs and below', ['queue/'], ['models/', 'tensor/', 'attention/', 'client/']),
    forbid(
      "a model's driver knows no secret key",
      ['models/run/(encoder/)?driver'],
      [
        'he/keys/(keyring|key-holder|secret-key|decrypt)',
        'models/run/(decoder|cipher|logits|tokens|encoder/(keyed|inputs))\\.ts',
      ],
    ),
    forbid('the source knows no tests', floors.flat(), ['test/']),
    {
      name: 'every folder is on a floor',
      severity: 'error',
      from: { pathNot: anyOf([...floors.flat(), 'test/']) },
      to: {},
    },
    {
      name: 'the root holds four files',
      severity: 'error',
      from: { path: anyOf([ROOT]), pathNot: '^(index|he-entry|service|worker-thread|vitest\\.config)\\.ts$' },
      to: {},
    },
    { name: 'no circles', severity: 'error', from: {}, to: { circular: true } },
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
  },
};
