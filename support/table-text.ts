/** Lines of aligned columns. Numbers, and text that starts with a digit, go to the right. */
export function formatTable(rows: readonly (readonly (string | number)[])[]): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column] ?? '').length)));
  const numeric = widths.map(
    (_, column) => column > 0 && rows.slice(1).every((row) => /^-?(\d|$)/.test(String(row[column] ?? ''))),
  );
  const cell = (value: string | number, column: number): string =>
    numeric[column] ? String(value).padStart(widths[column]) : String(value).padEnd(widths[column]);
  return rows.map((row) => `${row.map(cell).join('  ').trimEnd()}\n`).join('');
}
