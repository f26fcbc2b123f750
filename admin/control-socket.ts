/**
 * The Unix socket in the state directory. A client sends one JSON line, and gets a line for each
 * row and then a last line that says how it went.
 */

import { once } from "node:events";
import { chmodSync, closeSync, openSync, rmSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { isMainThread } from "node:worker_threads";
import { errorCode, errorMessage, fileCause } from "../host/errors.ts";
import { TextError } from "../wire/ip.ts";

const NAME = "control.sock";
/** The shortest limit on a socket's path among the Unix systems. */
const MAX_PATH = 103;
const MAX_REQUEST = 4 << 20;
const ROWS_PER_BATCH = 500;
/** Milliseconds. It must exceed the time that the node takes to give up on an unanswered lookup. */
const IDLE_TIMEOUT = 30_000;

type Line = { row: unknown } | { error: string; usage: boolean } | { done: true };
export type Handler = (request: unknown) => Promise<Iterable<object>>;

/**
 * The path by which to reach the socket. The system would silently truncate one longer than MAX_PATH, so on
 * Linux we then open the directory and use a short path through /proc/self/fd.
 */
function socketPath(directory: string): { path: string; release(): void } {
  const path = join(directory, NAME);
  if (Buffer.byteLength(path) <= MAX_PATH) return { path, release: () => undefined };
  if (process.platform !== "linux") throw new Error("its path is too long for a socket");
  const descriptor = openSync(directory, "r");
  return { path: `/proc/self/fd/${descriptor}/${NAME}`, release: () => closeSync(descriptor) };
}

async function open(directory: string): Promise<Socket> {
  const { path, release } = socketPath(directory);
  const socket = connect(path);
  await once(socket, "connect").finally(release);
  return socket;
}

async function* answer(handler: Handler, request: string): AsyncGenerator<string> {
  const line = (value: Line): string => `${JSON.stringify(value)}\n`;
  let batch: string[] = [];
  try {
    for (const row of await handler(JSON.parse(request))) {
      if (batch.push(line({ row })) < ROWS_PER_BATCH) continue;
      yield batch.join("");
      batch = [];
      // Yield to the event loop, so that the node keeps handling packets while it sends a long list.
      await yieldToEventLoop();
    }
    batch.push(line({ done: true }));
  } catch (error) {
    batch.push(line({ error: errorMessage(error), usage: error instanceof TextError }));
  }
  yield batch.join("");
}

function serve(socket: Socket, handler: Handler): void {
  let received = "";
  const onData = (chunk: string): void => {
    received += chunk;
    if (received.length > MAX_REQUEST) socket.destroy();
    else if (chunk.includes("\n")) {
      socket.off("data", onData).setTimeout(0);
      pipeline(Readable.from(answer(handler, received)), socket).catch(() => socket.destroy());
    }
  };
  socket.setEncoding("utf8").on("data", onData);
  socket.on("error", () => socket.destroy()).setTimeout(IDLE_TIMEOUT, () => socket.destroy());
}

/**
 * Listens, and returns a function that stops listening. The socket also serves as the lock on the state
 * directory: if connecting to it succeeds, another node is using the directory.
 */
export async function listen(directory: string, handler: Handler): Promise<() => Promise<void>> {
  const otherNode = await open(directory).catch(() => undefined);
  otherNode?.destroy();
  if (otherNode) throw new Error("another node is running with it");
  // A node that was killed leaves its socket file behind.
  rmSync(join(directory, NAME), { force: true });
  const { path, release } = socketPath(directory);
  const clients = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    clients.add(socket.on("close", () => clients.delete(socket)));
    serve(socket, handler);
  });
  // The umask keeps other users out from the moment that the socket is created. A worker thread cannot set
  // the umask, and relies on the chmod below.
  const mask = isMainThread ? process.umask(0o077) : undefined;
  const listening = once(server.listen(path), "listening");
  if (mask !== undefined) process.umask(mask);
  await listening;

  chmodSync(path, 0o600);
  return async () => {
    for (const client of clients) client.destroy();
    await once(server.close(), "close");
    release();
  };
}

/**
 * Sends a request, and yields the rows of the node's answer. The rows are not validated against `Row`, since
 * this same program wrote them.
 */
export async function* ask<Row>(directory: string, request: object): AsyncGenerator<Row> {
  const socket = await open(directory).catch((error: unknown) => {
    const absent = ["ENOENT", "ECONNREFUSED"].includes(errorCode(error) ?? "");
    throw new Error(
      absent
        ? `no node is running with the state directory ${directory}; start one with "lisp-decent run", or put state-dir back if it has changed`
        : `cannot reach the node at ${directory}: ${fileCause(error)}; run this as the node's user`,
    );
  });
  const lines = createInterface({ input: socket });
  socket.on("error", () => lines.close()).write(`${JSON.stringify(request)}\n`);
  socket.setTimeout(IDLE_TIMEOUT, () => socket.bytesRead === 0 && lines.close());
  try {
    for await (const text of lines) {
      const line = JSON.parse(text) as Line;
      if ("done" in line) return;
      if ("error" in line) throw line.usage ? new TextError(line.error) : new Error(line.error);
      yield line.row as Row;
    }
    throw new Error("the node stopped answering");
  } finally {
    socket.destroy();
  }
}
