// The entry of the thread that masks, so that a gateway goes on answering meanwhile.
import { workerData } from 'node:worker_threads';
import { paramsNamed } from '../he/params.js';
import { Ring } from '../he/ring/ring.js';
import { serveCalls } from '../jobs/remote-calls.js';
import { Masking } from './masking.js';

const masking = new Masking(Ring.open(paramsNamed(workerData as string), { device: 'cpu', threads: 1 }));

const functions = {
  sumAlarms: masking.sumAlarms.bind(masking),
  mergeAlarms: masking.mergeAlarms.bind(masking),
  maskOutput: masking.maskOutput.bind(masking),
};

export type MaskingFunctions = typeof functions;

serveCalls(functions);
