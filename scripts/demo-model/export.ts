// Turns what train.ts saved into the demo model's folder.
import { readFileSync } from 'node:fs';
import { program } from 'commander';
import { DEMO_MODEL_FOLDER } from '../../models/demo.js';
import { writeModelFolder } from './folder.js';

program
  .argument('<checkpoint>', 'the JSON file that train.ts wrote')
  .argument('[folder]', 'where the model goes', DEMO_MODEL_FOLDER)
  .action((checkpoint: string, folder: string) =>
    writeModelFolder(JSON.parse(readFileSync(checkpoint, 'utf8')), folder),
  )
  .parse();
