// The entry of the thread that evaluates, with the table of all that a worker can compute.
import { SOFTMAX_PROGRAMS } from './attention/softmax/programs.js';
import { serveOnThread } from './jobs/thread.js';

serveOnThread(SOFTMAX_PROGRAMS);
