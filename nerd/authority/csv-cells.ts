function hasOddQuotes(text: string): boolean {
  return text.split('"').length % 2 === 0;
}

/** Splits lines into cells. A quoted cell may run over many lines, and no line is looked at twice. */
export class CellSplitter {
  /** The characters of the row so far, while a quoted cell runs on; otherwise 0. */
  pending = 0;
  private readonly cells: string[] = [];
  private open: string | undefined;

  constructor(private readonly delimiter: string) {}

  /** The row that `line` ends, or undefined while a quoted cell is still open. */
  add(line: string): string[] | undefined {
    const parts = line.split(this.delimiter);
    if (this.open === undefined && !line.includes('"')) return parts;
    for (const [index, part] of parts.entries()) this.take(part, index === 0 ? "\n" : this.delimiter);
    this.pending = this.open === undefined ? 0 : this.pending + line.length + 1;
    return this.open === undefined ? this.cells.splice(0) : undefined;
  }

  private take(part: string, separator: string): void {
    const { open } = this;
    if (open === undefined && !part.trimStart().startsWith('"')) {
      this.cells.push(part);
      return;
    }
    const cell = open === undefined ? part : open + separator + part;
    const closes = hasOddQuotes(part) === (open !== undefined);
    this.open = closes ? undefined : cell;
    if (closes) this.cells.push(cell.trim().replace(/^"(.*)"$/s, "$1"));
  }
}
