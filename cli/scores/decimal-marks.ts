import { CiphermaxError } from '../../support/errors.js';
import type { Line } from '../../support/text-file.js';
import type { Separator } from './cells.js';
import type { ReadFlags } from './flags.js';
import { quote } from './value.js';

/** For each decimal mark, a number whose thousands the other mark groups. */
const GROUPED = {
  point: /^\D?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?\D?$/,
  comma: /^\D?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?\D?$/,
};
const OTHER_MARK = { point: ',', comma: '.' };

/** The cell without its thousands separators, once `--decimal-mark` has said which those are. */
export function ungroup(cell: string, mark: ReadFlags['decimalMark']): string {
  return mark && GROUPED[mark].test(cell) ? cell.replaceAll(OTHER_MARK[mark], '') : cell;
}

/** Makes sure that a file's commas and points mark decimals, and not thousands. */
export class DecimalMarks {
  private point?: string;
  private comma?: string;
  private commaIsDecimal: boolean;

  constructor(
    private readonly name: string,
    separator: Separator,
    private readonly stated: ReadFlags['decimalMark'],
  ) {
    // Spreadsheets separate with semicolons just where the comma is taken by decimals.
    this.commaIsDecimal = separator === ';' || stated === 'comma';
  }

  observe(cell: string, line: Line): void {
    if (cell.includes(',')) {
      this.comma ??= `${quote(cell)} on line ${line.number}`;
      this.commaIsDecimal ||= !GROUPED.point.test(cell);
    } else if (!this.point && /\d\.(?!#)|\.\d/.test(cell)) {
      this.point = `${quote(cell)} on line ${line.number}`;
    }
    const stray = this.stated && (this.stated === 'point' ? this.comma : this.point);
    if (stray) this.refuse(`${stray} does not fit --decimal-mark ${this.stated}`);
    if (this.point && this.comma) this.refuse(`${this.point} has a point, and ${this.comma} has a comma`);
  }

  finish(): void {
    if (this.comma && !this.commaIsDecimal) this.refuse(`the comma of ${this.comma} could mark decimals or thousands`);
  }

  private refuse(cause: string): never {
    const remedy = this.stated
      ? 'Use one decimal mark throughout.'
      : 'Pass --decimal-mark point or --decimal-mark comma, and the other mark may group thousands.';
    throw new CiphermaxError('BAD_FILE', `${this.name}: ${cause}. ${remedy}`);
  }
}
