/** Finds allocation that an input drives, and memory that is never given back. */
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

export const MEGABYTE = 1 << 20;
/** No input is over 64 kB. Buffers are counted alone, since the heap's garbage comes and goes by more than this. */
const MAX_BUFFERS_FOR_INPUT = 8 * MEGABYTE;
const MAX_HELD_BY_BATCH = 48 * MEGABYTE;
const MAX_GROWTH = 16 * MEGABYTE;

setFlagsFromString("--expose-gc");
// Otherwise dead buffers are still counted for a while after a collection.
setFlagsFromString("--no-concurrent-array-buffer-sweeping");
const collect: () => void = runInNewContext("gc");

export class MemoryFault extends Error {
  /** Only this survives the way out of the worker. */
  override name = "MemoryFault";
}

function hold(what: string, size: number, limit: number): void {
  if (size > limit)
    throw new MemoryFault(`${what} ${(size / MEGABYTE).toFixed(1)} MB, and ${limit / MEGABYTE} are allowed`);
}

export function bufferBytes(): number {
  return getHeapStatistics().external_memory;
}

/** The heap and the buffers that are still reachable. */
export function liveBytes(): number {
  collect();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

export function checkInput(before: number, after: number): void {
  hold("one input allocated", after - before, MAX_BUFFERS_FOR_INPUT);
}

export function checkBatch(before: number, after: number): void {
  hold("the batch up to this input holds", after - before, MAX_HELD_BY_BATCH);
}

export function checkRun(first: number, latest: number): void {
  hold("since its first round, the run has grown by", latest - first, MAX_GROWTH);
}
