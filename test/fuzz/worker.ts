/** Feeds the targets. It stops at the first fault, by throwing it. */
import { parentPort, workerData } from "node:worker_threads";
import { Beacon } from "./beacon.ts";
import { Dice } from "./dice.ts";
import { bufferBytes, checkBatch, checkInput, checkRun, liveBytes } from "./memory.ts";
import { type Batch, type Options, roundsOf } from "./plan.ts";
import type { Subject, Target } from "./target.ts";

export interface Tally {
  accepted: number;
  refused: number;
  /** Milliseconds: of processor time in all, and on the clock for the slowest input. */
  time: number;
  slowest: number;
  /** The most bytes that a batch held at its end. */
  held: number;
}

/** Posted after each round. */
export interface Progress {
  readonly tallies: ReadonlyMap<string, Tally>;
  readonly live: number;
}

const { options, memory } = workerData as { options: Options; memory: SharedArrayBuffer };
const { TARGETS } = (await import(options.module)) as { TARGETS: readonly Target[] };
// Most inputs end in an error, and its stack costs more than the parse. A replay gives the stack.
if (options.replay === undefined) Error.stackTraceLimit = 0;
const beacon = new Beacon(memory);
const tallies = new Map<string, Tally>();
/** Keeps the subject reachable while its memory is measured. */
const open = new Set<Subject>();

async function feedAll(subject: Subject, { target, first, end }: Batch, tally: Tally): Promise<void> {
  const number = TARGETS.indexOf(target);
  for (let index = first; index < end; index++) {
    const input = subject.next();
    beacon.show(number, index, input);
    const [buffers, start] = [bufferBytes(), performance.now()];
    const outcome = subject.feed(input);
    const accepted = typeof outcome === "boolean" ? outcome : await outcome;
    tally.slowest = Math.max(tally.slowest, performance.now() - start);
    checkInput(buffers, bufferBytes());
    tally[accepted ? "accepted" : "refused"]++;
  }
}

async function runBatch(batch: Batch, resting: number): Promise<void> {
  const { target, first } = batch;
  const tally = tallies.get(target.name) ?? { accepted: 0, refused: 0, time: 0, slowest: 0, held: 0 };
  tallies.set(target.name, tally);
  beacon.show(TARGETS.indexOf(target), first, new Uint8Array());
  const start = process.cpuUsage();
  const subject = await target.open(new Dice(options.seed, target.name, first));
  open.add(subject);
  await feedAll(subject, batch, tally);
  const { user, system } = process.cpuUsage(start);
  tally.time += (user + system) / 1000;
  const live = liveBytes();
  checkBatch(resting, live);
  tally.held = Math.max(tally.held, live - resting);
  open.delete(subject);
}

let live = liveBytes();
let afterFirstRound: number | undefined;
for (const round of roundsOf(TARGETS, options)) {
  for (const batch of round) await runBatch(batch, live);
  // A rejection that no one handles is reported on a later turn.
  await new Promise(setImmediate);
  live = liveBytes();
  afterFirstRound ??= live;
  checkRun(afterFirstRound, live);
  parentPort?.postMessage({ tallies, live } satisfies Progress);
}
