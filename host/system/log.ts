import type { Writable } from "node:stream";
import { pino } from "pino";
import { printable } from "../../wire/ip.ts";
import type { Log } from "../host.ts";
import { printableJson } from "./printable-json.ts";

/** How many bytes of log may be queued for a slow reader before lines are dropped. */
const MAX_BACKLOG = 1 << 20;

/** Quotes a value that could otherwise be mistaken for more `name=value` fields. */
function readableValue(value: unknown): string {
  const text = String(value);
  return /^[^\s"=]+$/.test(text) ? text : `"${text.replace(/["\\]/g, "\\$&")}"`;
}

function readable(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, unknown>;
  const clock = new Date(String(time)).toTimeString().slice(0, 8) + String(time).slice(19, 23);
  const rest = Object.entries(fields).map(([name, value]) => ` ${name}=${readableValue(value)}`);
  return printable(`${clock} ${String(level).padEnd(5)} ${String(msg)}${rest.join("")}`);
}

/**
 * One JSON object a line, or plain lines where the stream is a terminal. A reader that falls far behind
 * loses lines until it has caught up, and is then told how many.
 */
export function createLog(stream: Writable & { readonly isTTY?: boolean }): Log {
  // JSON lines are escaped too, because they reach terminals through journalctl and the like.
  const format = stream.isTTY ? readable : printableJson;
  let lost = 0;
  const write = (line: string): void => {
    if (lost > 0 || stream.writableLength > MAX_BACKLOG) lost++;
    else stream.write(`${format(line.trimEnd())}\n`);
  };
  const log = pino(
    { base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    { write },
  );
  stream.on("drain", () => {
    const lines = lost;
    lost = 0;
    if (lines > 0) log.warn({ lines }, "the log's reader fell behind, and lines were lost");
  });
  // The node must keep running if the log's reader closes the pipe.
  stream.on("error", () => undefined);
  return log;
}

export const SILENT: Log = pino({ enabled: false }, { write: () => undefined });
