import { table } from "../cli/output.ts";

export const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 5);

/** Figures by row and column, each the median of its rounds. */
export class Report {
  private readonly rows = new Map<string, Map<string, number[]>>();

  constructor(private readonly title: string) {}

  add(row: string, figures: Readonly<Record<string, number>>): void {
    const columns = this.rows.get(row) ?? new Map<string, number[]>();
    this.rows.set(row, columns);
    for (const [column, value] of Object.entries(figures))
      columns.set(column, [...(columns.get(column) ?? []), value]);
  }

  print(): void {
    const columns = [...new Set([...this.rows.values()].flatMap((row) => [...row.keys()]))];
    const rows = [...this.rows].map(([name, row]) => [
      name,
      ...columns.map((column) => median(row.get(column))),
    ]);
    console.log(`${table([[this.title, ...columns], ...rows]).join("\n")}\n`);
  }
}

function median(values: readonly number[] = []): string {
  const middle = values.toSorted((a, b) => a - b)[values.length >> 1];
  return middle?.toLocaleString("en", { maximumSignificantDigits: 3 }) ?? "-";
}
