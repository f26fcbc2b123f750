/** `npm run soak -- [--minutes N] [--seed N]`. docs/internals/testing.md describes it. */
import { Command, InvalidArgumentError } from "commander";
import { isIsolated, runIsolated, stopWithParent } from "./isolate.ts";
import { printResult } from "./result.ts";
import { OVERTIME, soak } from "./soak.ts";

const MAX_MINUTES = 24 * 60;

function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Write a whole number from ${least} to ${most}.`);
  };
}

const { minutes, seed } = new Command("soak")
  .option("--minutes <N>", "how long new rounds of faults begin", wholeNumber(1, MAX_MINUTES), 20)
  .option("--seed <N>", "chooses the faults and the changes", wholeNumber(0, 2 ** 31 - 1), 1)
  .exitOverride(({ exitCode }) => process.exit(exitCode && 2))
  .parse()
  .opts<{ minutes: number; seed: number }>();
const duration = minutes * 60_000;

if (process.getuid?.() !== 0) {
  console.error("the soak needs Linux and root, to make network namespaces");
  process.exitCode = 2;
} else if (isIsolated()) {
  stopWithParent();
  const result = await soak(duration, seed);
  printResult(result);
  // The kernel ends the nodes with this process, so only the output need be waited for.
  process.stdout.write("", () => process.exit(result.findings.passed ? 0 : 1));
} else process.exitCode = await runIsolated(duration + OVERTIME);
