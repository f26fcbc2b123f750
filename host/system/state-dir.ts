import { closeSync, fsyncSync, openSync, renameSync, writeFileSync } from "node:fs";
import { open, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { errorCode, fileCause } from "../errors.ts";
import type { Disk, Log } from "../host.ts";
import { readBoundedFile } from "./bounded-file.ts";

const FORMAT = 1;
/** The largest state file, a full table of nonces, takes an eighth of this. */
const MAX_FILE = 64 << 20;
const OPTIONS = { mode: 0o600, flush: true } as const;

/** A state file that cannot be used. It is left as it is. */
export class StateError extends Error {}

interface Queue {
  snapshot: () => unknown;
  waiting: (() => void)[];
  dirty: boolean;
}

function encode(data: unknown): string {
  return `${JSON.stringify({ format: FORMAT, data })}\n`;
}

function decode(text: string): { readonly format?: unknown; readonly data?: unknown } {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    return {};
  }
}

function pathOf(directory: string, name: string): string {
  return join(directory, `${name}.json`);
}

export function readState<T>(
  directory: string,
  name: string,
  isValid: (data: unknown) => data is T,
): T | undefined {
  const path = pathOf(directory, name);
  let text: string;
  try {
    text = readBoundedFile(path, MAX_FILE).toString();
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw new StateError(`cannot read ${path}: ${fileCause(error)}`);
  }
  const { format, data } = decode(text);
  if (typeof format === "number" && format > FORMAT) {
    throw new StateError(
      `${path} has format ${format}, and this release reads ${FORMAT}; upgrade lisp-decent`,
    );
  }
  if (format === FORMAT && isValid(data)) return data;
  throw new StateError(`${path} is damaged; restore it, or move it away to start without what it held`);
}

/** JSON files, each replaced by writing a new one, flushing it and renaming it. */
export class StateDir implements Disk {
  private readonly queues = new Map<string, Queue>();
  private readonly running = new Set<Promise<void>>();
  private readonly failing = new Set<string>();

  constructor(
    private readonly directory: string,
    private readonly log: Log,
    private readonly onError: (error: unknown) => void,
  ) {}

  read<T>(name: string, isValid: (data: unknown) => data is T): T | undefined {
    return readState(this.directory, name, isValid);
  }

  writeNow(name: string, data: unknown): void {
    const path = pathOf(this.directory, name);
    try {
      writeFileSync(`${path}.new`, encode(data), OPTIONS);
      renameSync(`${path}.new`, path);
      const directory = openSync(this.directory, "r");
      fsyncSync(directory);
      closeSync(directory);
    } catch (error) {
      throw new StateError(`cannot write ${path}: ${fileCause(error)}`);
    }
  }

  write(name: string, snapshot: () => unknown, done?: () => void): void {
    const busy = this.queues.get(name);
    const queue = busy ?? { snapshot, waiting: [], dirty: true };
    queue.snapshot = snapshot;
    queue.dirty = true;
    if (done) queue.waiting.push(done);
    if (busy) return;
    this.queues.set(name, queue);
    const run = this.drain(name, queue).finally(() => this.running.delete(run));
    this.running.add(run);
  }

  /** Resolves when nothing is left to write. */
  async settled(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running);
  }

  private async drain(name: string, queue: Queue): Promise<void> {
    // Wait for the end of this turn of the event loop, so that one write serves all the packets in it.
    await new Promise(setImmediate);
    while (queue.dirty) {
      queue.dirty = false;
      const waiting = queue.waiting.splice(0);
      await this.replace(pathOf(this.directory, name), encode(queue.snapshot()));
      for (const done of waiting) {
        try {
          done();
        } catch (error) {
          this.onError(error);
        }
      }
    }
    this.queues.delete(name);
  }

  private async replace(path: string, text: string): Promise<void> {
    try {
      await writeFile(`${path}.new`, text, OPTIONS);
      await rename(`${path}.new`, path);
      const directory = await open(this.directory, "r");
      await directory.sync().finally(() => directory.close());
      if (this.failing.delete(path)) this.log.info({ path }, "state is saved again");
    } catch (error) {
      if (!this.failing.has(path)) this.log.error({ path }, `cannot save state: ${fileCause(error)}`);
      this.failing.add(path);
    }
  }
}
