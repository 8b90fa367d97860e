// One feature through one interface, and the inputs that all cases share.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TEXTS } from '../../models/compile/calibration-text.js';

export interface Setting {
  readonly params: string;
  readonly threads?: number;
  /** Model folders. */
  readonly decoder: string;
  readonly encoder: string;
  readonly classifier: string;
  /** Gives the folder with a model's two halves. It is compiled once for all cases. */
  compiled(model: string): Promise<string>;
  /** The case's own. It starts empty, and so does its cache. */
  readonly folder: string;
  /** For what the case has opened or started. */
  onEnd(close: () => unknown): void;
}

/** A size of 1 is the usual input, and 10 is ten times as much. */
export type Call = (size: number) => Promise<unknown>;

/** Prepares what is not timed, such as a server. The first call pays for everything else. */
export type Case = (setting: Setting) => Call | Promise<Call>;

export const DIM = 32;
export const RANGE: [number, number] = [-16, 0];

export const rowCount = (size: number): number => 256 * size;

export function rowsOf(size: number): number[][] {
  const score = (i: number): number => (RANGE[0] * (1 + Math.sin(i * i))) / 2;
  return Array.from({ length: rowCount(size) }, (_, row) =>
    Array.from({ length: DIM }, (_, i) => score(row * DIM + i)),
  );
}

/** Three words for each unit of size. */
export function textOf(size: number, first = 0): string {
  const words = TEXTS[0].split(' ');
  return Array.from({ length: 3 * size }, (_, i) => words[(first + i) % words.length]).join(' ');
}

export const textsOf = (size: number): string[] => Array.from({ length: 2 * size }, (_, i) => textOf(1, i));

export const newPath = ({ folder }: Setting, ending = ''): string => join(folder, `${randomUUID()}${ending}`);

export function fileOf(setting: Setting, ending: string, text: string): string {
  const path = newPath(setting, ending);
  writeFileSync(path, text);
  return path;
}
