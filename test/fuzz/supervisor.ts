/** Runs the worker, and watches it from outside for what it cannot notice itself. */
import { Worker } from "node:worker_threads";
import { errorCode } from "../../host/errors.ts";
import { Beacon } from "./beacon.ts";
import { MEGABYTE, MemoryFault } from "./memory.ts";
import type { Options } from "./plan.ts";
import type { Progress } from "./worker.ts";

const MAX_HEAP_MEGABYTES = 384;
/** Buffers lie outside the heap's limit. */
const MAX_RESIDENT = 1536 * MEGABYTE;
const TICK = 100;
/** As on the main thread, where the daemon runs. A worker's default is four times that. */
const STACK_MEGABYTES = 1;

export interface Failure extends ReturnType<Beacon["read"]> {
  readonly kind: "crash" | "hang" | "memory";
  readonly detail: string;
}

function kindOf(error: Error): Failure["kind"] {
  return errorCode(error) === "ERR_WORKER_OUT_OF_MEMORY" || error.name === MemoryFault.name
    ? "memory"
    : "crash";
}

/** @param patience the seconds that one input may take */
export function supervise(
  options: Options,
  patience: number,
  onProgress: (progress: Progress) => void,
): Promise<Failure | undefined> {
  const beacon = new Beacon();
  const worker = new Worker(new URL("./worker.js", import.meta.url), {
    workerData: { options, memory: beacon.memory },
    resourceLimits: { maxOldGenerationSizeMb: MAX_HEAP_MEGABYTES, stackSizeMb: STACK_MEGABYTES },
  });
  let failure: Failure | undefined;
  const fail = (kind: Failure["kind"], detail: string): void => {
    failure ??= { kind, detail, ...beacon.read() };
    void worker.terminate();
  };
  // Ticks are counted, and not the clock read, so that a machine that was suspended shows no hang.
  let [beats, ticks] = [0, 0];
  const watchdog = setInterval(() => {
    [beats, ticks] = [beacon.beats, beats > 0 && beacon.beats === beats ? ticks + 1 : 0];
    if (ticks * TICK > patience * 1000) fail("hang", `one input has taken more than ${patience} s`);
    if (process.memoryUsage.rss() > MAX_RESIDENT)
      fail("memory", `the process has grown past ${MAX_RESIDENT / MEGABYTE} MB`);
  }, TICK);
  worker.on("message", onProgress);
  worker.on("error", (error: Error) => fail(kindOf(error), error.stack ?? String(error)));
  return new Promise((resolve) =>
    worker.on("exit", (status) => {
      clearInterval(watchdog);
      // Node ends a worker that waits for a promise which nothing is left to settle.
      if (status !== 0) fail("hang", `the worker ended with status ${status} before its last input`);
      resolve(failure);
    }),
  );
}
