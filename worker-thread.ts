// The entry of the thread that evaluates, with the table of all that a worker can compute.
import { SOFTMAX_PROGRAMS } from './attention/softmax/programs.js';
import { serveOnThread } from './jobs/thread.js';
import type { ServedModel } from './models/files/served.js';
import { modelPrograms } from './models/run/program.js';
import { TENSOR_PROGRAMS } from './tensor/program/job.js';

serveOnThread<readonly ServedModel[]>((models = []) => ({
  ...SOFTMAX_PROGRAMS,
  ...TENSOR_PROGRAMS,
  ...modelPrograms(models),
}));
