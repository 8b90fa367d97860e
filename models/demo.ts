import { join } from 'node:path';
import { PACKAGE_ROOT } from '../support/paths.js';

/** The small LLaMa that ships in the package, so that a first run downloads nothing. */
export const DEMO_MODEL_FOLDER: string = join(PACKAGE_ROOT, 'models', 'demo');
