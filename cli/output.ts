import { once } from "node:events";
import { printableJson } from "../host/system/printable-json.ts";
import type { LocatorView, RecordView } from "../wire/describe.ts";
import { printable } from "../wire/ip.ts";

export interface JsonOption {
  readonly json?: boolean;
}

export interface ConfigOption {
  readonly config: string;
}

export interface LayerOption {
  readonly layer?: string;
}

/** Waits while the reader is behind, so that a long list does not pile up in memory. */
export async function print(...lines: string[]): Promise<void> {
  if (!process.stdout.write(lines.map((line) => `${printable(line)}\n`).join("")))
    await once(process.stdout, "drain");
}

export async function printJson(value: unknown): Promise<void> {
  await print(printableJson(JSON.stringify(value)));
}

/** Prints `value` as JSON, or else the lines that `text` gives. */
export function printEither({ json }: JsonOption, value: unknown, text: () => string[]): Promise<void> {
  return json ? printJson(value) : print(...text());
}

/** A cell wider than this does not widen its column for the other rows. */
const MAX_WIDTH = 44;

export function table(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    for (const [i, cell] of row.entries())
      widths[i] = Math.max(widths[i] ?? 0, Math.min(cell.length, MAX_WIDTH));
  }
  return rows.map((row) =>
    row
      .map((cell, i) => cell.padEnd(widths[i] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** For a replication list, the multicast priority and weight are the ones that apply, so show those. */
function inUse(locator: LocatorView): LocatorView {
  const { address, multicastPriority: priority, multicastWeight: weight } = locator;
  return address.includes("rle(") ? { ...locator, priority, weight } : locator;
}

function formatTtl(ttl: number): string {
  if (ttl === 0xffffffff) return "unlimited";
  return ttl >= 0x80000000 ? `${ttl - 0x80000000} s` : `${ttl} min`;
}

export function recordLines(record: RecordView): string[] {
  const notes = [`ttl ${formatTtl(record.ttl)}`];
  if (record.locators.length === 0) notes.push(`negative: ${record.action}`);
  if (record.authoritative) notes.push("authoritative");
  const locators = record.locators
    .map(inUse)
    .map(({ address, priority, weight, reachable }) => [
      `  ${address}`,
      reachable ? "up" : "down",
      `priority ${priority}`,
      `weight ${weight}`,
    ]);
  return [`${record.eid}  ${notes.join(", ")}`, ...table(locators)];
}

export function indent(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * Lists each locator with its priority and weight, and for a map-cache entry also its state and packet count.
 * For a negative record it gives the action instead.
 */
export function locatorList({ locators, action }: RecordView): string {
  const describe = ({
    address,
    priority,
    weight,
    state,
    packets = 0,
  }: LocatorView & { state?: string; packets?: number }): string =>
    `${address} ${priority}/${weight}${state ? ` ${state} (${plural(packets, "packet")})` : ""}`;
  return locators.map(inUse).map(describe).join(", ") || `(${action})`;
}
