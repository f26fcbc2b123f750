/** `npm run fuzz`. docs/internals/testing.md describes it. */
import { pathToFileURL } from "node:url";
import { Command, InvalidArgumentError } from "commander";
import { table } from "../../cli/output.ts";
import { MEGABYTE } from "./memory.ts";
import { type Failure, supervise } from "./supervisor.ts";
import type { Target } from "./target.ts";
import type { Progress } from "./worker.ts";

function whole(text: string): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Write a whole number of at most nine digits.");
}

const megabytes = (bytes: number): string => (bytes / MEGABYTE).toFixed(1);

function inputsOf({ tallies }: Progress): number {
  return [...tallies.values()].reduce((total, { accepted, refused }) => total + accepted + refused, 0);
}

function printTallies(progress: Progress): void {
  const rows = [...progress.tallies].map(([name, { accepted, refused, time, slowest, held }]) =>
    [name, accepted, refused, (time / 1000).toFixed(1), Math.ceil(slowest), megabytes(held)].map(String),
  );
  const titles = ["target", "accepted", "refused", "processor s", "slowest ms", "held MB"];
  console.log(table([titles, ...rows]).join("\n"));
  const { user, system } = process.cpuUsage();
  const times = `${Math.round(process.uptime())} s, ${Math.round((user + system) / 1e6)} s of processor time`;
  console.log(`no fault in ${inputsOf(progress)} inputs (${times})`);
}

function printFailure({ kind, detail, index, input }: Failure, target: string, seed: number): void {
  console.log(`${kind}: target ${target}, seed ${seed}, index ${index}\n${detail}`);
  console.log(`input: ${Buffer.from(input).toString("hex")}`);
  console.log(`replay: npm run fuzz -- --seed ${seed} --target ${target} --replay ${index}`);
}

const program = new Command("npm run fuzz --")
  .option("--count <inputs>", "how many inputs, over all targets", whole, 10_000_000)
  .option("--seed <number>", "the same seed gives the same inputs", whole, 9962)
  .option("--target <name...>", "only these targets", [])
  .option("--replay <index>", "run one target's batch as far as this input", whole)
  .option("--patience <seconds>", "how long one input may take", whole, 10)
  .option("--module <file>", "take the targets from this file")
  .parse();
const { count, seed, target: targets, replay, patience, module: file } = program.opts();
const module = String(file ? pathToFileURL(file) : new URL("./targets.js", import.meta.url));
const names = ((await import(module)).TARGETS as readonly Target[]).map(({ name }) => name);
const unknown = targets.find((name: string) => !names.includes(name));
if (unknown)
  program.error(`there is no target "${unknown}"; use any of: ${names.join(", ")}`, { exitCode: 2 });
if (replay !== undefined && targets.length !== 1)
  program.error("--replay needs one --target", { exitCode: 2 });

let latest: Progress | undefined;
const failure = await supervise({ seed, count, targets, replay, module }, patience, (progress) => {
  latest = progress;
  console.log(`${inputsOf(progress)} inputs, ${megabytes(progress.live)} MB live`);
});
if (failure) printFailure(failure, names[failure.target] ?? "", seed);
else if (latest) printTallies(latest);
process.exitCode = failure ? 1 : 0;
