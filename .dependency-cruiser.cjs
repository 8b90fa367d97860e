// Imports point down this list only. Folders in one row do not import each other.
const layers = [['cli', 'scripts', '[^/]+\\.ts$'], ['plugin', 'queue'], ['models', 'attention'], ['he']];

const under = (names) => `^(${names.map((name) => (name.endsWith('$') ? name : `${name}/`)).join('|')})`;
const forbid = (name, from, to) => ({ name, severity: 'error', from: { path: under(from) }, to: { path: under(to) } });

module.exports = {
  forbidden: [
    ...layers.slice(1).map((names, i) => forbid(`${names[0]}-imports-upward`, names, layers.slice(0, i + 1).flat())),
    forbid('plugin-knows-no-queue', ['plugin'], ['queue']),
    forbid('queue-knows-no-plugin', ['queue'], ['plugin']),
    forbid('models-know-no-attention', ['models'], ['attention']),
    forbid('attention-knows-no-models', ['attention'], ['models']),
    forbid('source-knows-no-tests', layers.flat(), ['test']),
    {
      name: 'no-cycles',
      severity: 'error',
      from: {},
      to: { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } },
    },
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsPreCompilationDeps: true,
    tsConfig: { fileName: 'tsconfig.json' },
  },
};
