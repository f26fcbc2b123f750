import { cpus, release } from "node:os";
import { table } from "../../cli/output.ts";
import { CLAIMS, type Claim, type Findings } from "./findings.ts";
import { type Growth, MEGABYTE } from "./memory.ts";

export interface Result {
  readonly seed: number;
  readonly findings: Findings;
  /** How long each audit took, in milliseconds. */
  readonly audits: readonly number[];
  readonly growth: readonly Growth[];
}

function figures({ findings, audits }: Result): string[][] {
  const sorted = audits.toSorted((a, b) => a - b).map((time) => (time / 1000).toFixed(1));
  return [
    ...[...findings.counts].sort().map(([what, count]) => [what, String(count)]),
    ["seconds for an audit, median", sorted[sorted.length >> 1] ?? "-"],
    ["seconds for an audit, longest", sorted.at(-1) ?? "-"],
  ];
}

function sizes({ growth }: Result): string[][] {
  return [
    ["MB", "heap, early", "heap, late", "resident, early", "resident, late"],
    ...growth.map(({ name, early, late }) => [
      name,
      ...[early.heap, late.heap, early.resident, late.resident].map((size) => (size / MEGABYTE).toFixed(2)),
    ]),
  ];
}

function verdicts({ findings }: Result): string[][] {
  return Object.entries(CLAIMS).map(([claim, text]) => {
    const count = findings.violations.get(claim as Claim);
    return [count ? `BROKEN ${count} times` : findings.passed ? "held" : "held so far", text];
  });
}

export function printResult(result: Result): void {
  const machine = `${cpus().length} × ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`;
  console.log(`\nSeed ${result.seed}, ${result.findings.time}, ${machine}`);
  for (const rows of [figures, sizes, verdicts]) console.log(`\n${table(rows(result)).join("\n")}`);
}
