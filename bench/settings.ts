// Two threads against one, and a causal layer against an unmasked one. The settings take turns, layer by layer, so that
// a machine whose speed drifts treats them alike.
import { paperLayer } from './llama128.js';
import { median, BenchMeter, type Measurement } from './meter.js';

const TURNS = 7;

type Turn = Record<'one' | 'two' | 'causal', Measurement>;

const turns = await BenchMeter.use({ threads: 1 }, (one) =>
  BenchMeter.use({ threads: 2 }, async (two) => {
    const all: Turn[] = [];
    for (let turn = 0; turn <= TURNS; turn++) {
      all.push({
        two: await two.measure(paperLayer(turn)),
        one: await one.measure(paperLayer(turn)),
        causal: await one.measure(paperLayer(turn, true)),
      });
    }
    // The first turn touches fresh memory.
    return all.slice(1);
  }),
);

const whole = ({ seconds }: Measurement): number => seconds.evaluate;
const mainTrack = ({ seconds }: Measurement): number => seconds.exponential + seconds.squarings;

function compare(what: string, cost: (run: Measurement) => number, name: keyof Turn): object {
  const ratios = turns.map((turn) => cost(turn[name]) / cost(turn.one));
  return {
    what,
    seconds: median(turns.map((turn) => cost(turn[name]))).toFixed(2),
    'unmasked, one thread': median(turns.map((turn) => cost(turn.one))).toFixed(2),
    ratio: median(ratios).toFixed(2),
    range: `${Math.min(...ratios).toFixed(2)} to ${Math.max(...ratios).toFixed(2)}`,
    'worst bits': Math.min(...turns.map((turn) => turn[name].worstBits)).toFixed(1),
  };
}

console.log(turns[0].one.device);
console.table([
  compare('two threads', whole, 'two'),
  compare('causal', whole, 'causal'),
  compare('causal, main track', mainTrack, 'causal'),
  compare('causal, exponential', ({ seconds }) => seconds.exponential, 'causal'),
]);
