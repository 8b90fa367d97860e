// Runs one step of `bench card`, and sends each finding to the parent at once.
import { join } from 'node:path';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { time } from '../describe.js';
import { benchKernels } from '../kernels.js';
import { benchLlama128 } from '../llama128.js';
import { timeOperations } from './operations.js';
import type { Finding, ReportFinding, StepName, StepOrder } from './steps.js';
import { timeTokens, writeRandomGpt2 } from './tokens.js';

/** Every circuit here promises more. */
const LEAST_BITS = 12;
/** The first also loads the keys and encodes the matrices, and the median leaves it out. */
const LAYERS = 3;

function withAccuracy(text: string, worstBits: number | undefined, figures: object): Finding {
  if (worstBits === undefined) return { text: `${text}, not checked`, figures };
  return { text: `${text}, ${worstBits.toFixed(1)} bits at worst`, figures, failed: !(worstBits > LEAST_BITS) };
}

async function timeBootstrap({ device, params, threads }: StepOrder, report: ReportFinding): Promise<void> {
  const { backEnds, slots } = await benchKernels({ device, params, threads });
  const [{ bootstrap }] = backEnds;
  report(withAccuracy(`${slots} slots in ${time(bootstrap.seconds)}`, bootstrap.worstBits, backEnds[0]));
}

async function timeLayer({ device, params, threads, folder }: StepOrder, report: ReportFinding): Promise<void> {
  const options = { device, params, threads, keys: join(folder, 'keys'), onProgress: (): void => undefined };
  const figures = await benchLlama128(options, { layers: LAYERS });
  const text = `LLaMa-128 in ${time(figures.layerSeconds)} a layer, a row of 32,768 in ${time(figures.vocabularySeconds)}`;
  report(withAccuracy(text, figures.worstBits, figures));
}

const RUNNERS: Record<StepName, (order: StepOrder, report: ReportFinding) => void | Promise<void>> = {
  kernels: timeOperations,
  bootstrap: timeBootstrap,
  layer: timeLayer,
  demo: (order, report) => timeTokens(DEMO_MODEL_FOLDER, order, report),
  gpt2: (order, report) => timeTokens(writeRandomGpt2(order), order, report),
};

const order = JSON.parse(process.argv[2]) as StepOrder;
let sent: Promise<unknown> = Promise.resolve();
const report: ReportFinding = (finding) => {
  sent = new Promise((resolve) => process.send!(finding, resolve));
};
process.on('disconnect', () => process.exit());
try {
  await RUNNERS[order.step](order, report);
} catch (error) {
  const { message, stack } = error as Error;
  report({ text: message, figures: { stack }, failed: true });
}
await sent;
process.disconnect();
