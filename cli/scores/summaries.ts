// Rows and columns that sum up the others, as spreadsheets and pandas add them.
import type { Line } from '../../support/text-file.js';
import { lineError } from './cells.js';
import type { ReadFlags } from './flags.js';
import { quote } from './value.js';

/** As in `Grand Total`, `East Total` and `Total:`. In lower case it is as likely a token of a sentence. */
const TOTAL = /\b(?:Total|TOTAL|[Gg]rand total|Sub-?total|SUBTOTAL)(?:s|S|e)?\b|^(?:Totaal|Summe|Gesamt\w*)\b/;
/** These are ordinary words too, so they count only at a table's end. */
const STATISTIC =
  /^(?:totals?|sum|mean|average|avg|all|overall|median|std|stdev|min|max|count|mittelwert|somme|moyenne|suma|promedio|σ|∑)[:.]?$/i;
/** More than any table ends in. It bounds the rows that are held back. */
const MOST_STATISTICS = 16;

export function namesSummary(label: string, isLast: boolean): boolean {
  return TOTAL.test(label) || (isLast && STATISTIC.test(label));
}

export interface LabelledRow {
  readonly line: Line;
  readonly cells: readonly string[];
  readonly labels: readonly string[];
}

const summaryIn = ({ labels }: LabelledRow, isLast: boolean): string | undefined =>
  labels.find((label) => namesSummary(label, isLast));

/** Passes on the rows of scores. A summary is left out or kept as `--totals` says, and refused without that. */
export class SummaryFilter {
  /** These are summaries only if no ordinary row follows. */
  private readonly waiting: LabelledRow[] = [];

  constructor(
    private readonly name: string,
    private readonly totals: ReadFlags['totals'],
    private readonly passOn: (row: LabelledRow) => void,
  ) {}

  take(row: LabelledRow): void {
    if (this.totals === 'scores' || !summaryIn(row, true)) {
      while (this.waiting.length > 0) this.passOn(this.waiting.shift()!);
      this.passOn(row);
    } else if (summaryIn(row, false)) {
      this.leaveOut(row);
    } else {
      this.waiting.push(row);
      if (this.waiting.length > MOST_STATISTICS) this.passOn(this.waiting.shift()!);
    }
  }

  finish(): void {
    for (const row of this.waiting) this.leaveOut(row);
  }

  private leaveOut(row: LabelledRow): void {
    if (this.totals === 'skip') return;
    const cause = `the row ${quote(summaryIn(row, true)!)} could be a summary of the others, or scores`;
    throw lineError(this.name, row.line, `${cause}. Pass --totals skip to leave it out, or --totals scores.`);
  }
}
