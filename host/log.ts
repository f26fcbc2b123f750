import { pino } from "pino";
import { printable } from "../wire/ip.ts";
import type { Log } from "./host.ts";

function readable(line: string): string {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, unknown>;
  const rest = Object.entries(fields).map(([name, value]) => ` ${name}=${String(value)}`);
  return `${printable(`${String(time).slice(11, 23)} ${String(level).padEnd(5)} ${String(msg)}${rest.join("")}`)}\n`;
}

/** One JSON object a line, or plain lines where the stream is a terminal. */
export function createLog(stream: NodeJS.WriteStream): Log {
  // A reader that goes away must not take the node with it.
  stream.on("error", () => undefined);
  return pino(
    { base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    { write: (line) => stream.write(stream.isTTY ? readable(line) : line) },
  );
}

export const SILENT: Log = pino({ enabled: false }, { write: () => undefined });
