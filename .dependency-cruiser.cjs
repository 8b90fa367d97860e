// Imports point down this list only, type imports too. Folders in one row do not import each other.
const ROOT = '[^/]+\\.ts$';
const floors = [
  ['scripts'],
  ['cli'],
  ['bench'],
  [ROOT],
  ['plugin', 'queue'],
  ['models'],
  ['tensor'],
  ['attention'],
  ['client'],
  ['jobs'],
  ['he'],
  ['support'],
];

const under = (names) => `^(${names.map((name) => (name === ROOT ? name : `${name}/`)).join('|')})`;
const forbid = (name, from, to) => ({ name, severity: 'error', from: { path: under(from) }, to: { path: under(to) } });

module.exports = {
  forbidden: [
    ...floors.slice(1).map((names, i) => forbid(`floor-${i + 1}-imports-upward`, names, floors.slice(0, i + 1).flat())),
    forbid('plugin-knows-no-queue', ['plugin'], ['queue']),
    forbid('queue-knows-only-jobs-and-below', ['queue'], ['plugin', 'models', 'tensor', 'attention']),
    forbid('source-knows-no-tests', floors.flat(), ['test']),
    {
      name: 'root-holds-four-files',
      severity: 'error',
      from: { path: under([ROOT]), pathNot: '^(index|he-entry|service|worker-thread|vitest\\.config)\\.ts$' },
      to: {},
    },
    { name: 'no-circles', severity: 'error', from: {}, to: { circular: true } },
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
  },
};
