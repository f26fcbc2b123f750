import { formatRate } from "../../admin/rate-text.ts";
import type { Topic } from "../../admin/topics.ts";
import type { DncpMemberView } from "../../decent/dncp/dncp-node.ts";
import type { RecordView } from "../../wire/describe.ts";
import { askNode } from "../client.ts";
import {
  type ConfigOption,
  type JsonOption,
  type LayerOption,
  locatorList,
  print,
  printJson,
  table,
} from "../output.ts";

type Row = Readonly<Record<string, unknown>>;

/** Rows are aligned and printed in batches of this size, so that a long table needs little memory. */
const PAGE = 5000;
const UNITS: Readonly<Record<string, string>> = {
  expiresIn: "s",
  age: "s",
  checked: "s",
  uptime: "s",
  rtt: "ms",
  loss: "%",
};

const COLUMNS: Readonly<Record<Exclude<Topic, "status">, readonly string[]>> = {
  mappings: ["eid", "site", "expiresIn", "locators"],
  eids: ["eid", "site", "kind", "proxyReply", "merge", "locators", "conflict"],
  registrations: ["eid", "site", "server", "state", "age"],
  peers: ["address", "from", "state", "rtt", "loss", "mtu", "rateOut", "rateIn", "packetsOut", "packetsIn"],
  hosts: ["address", "interface", "state", "age", "at"],
  cache: ["eid", "from", "expiresIn", "packets", "locators"],
  members: ["address", "state", "expiresIn", "xtrId"],
  sets: ["index", "name", "self", "servers", "problem"],
  sync: ["peer", "hello", "alignment", "progress", "compared", "wanted", "queued", "received", "problem"],
  agreement: ["rlocs", "self", "version", "mode", "modulus", "hash", "sites", "keys", "differs"],
  nerd: ["name", "instance", "version", "entries", "age", "checked", "source", "conflicts", "problem"],
  subscribers: ["eid", "to", "state", "expiresIn", "xtrId"],
  subscriptions: ["eid", "asked", "servers", "expiresIn"],
  sites: ["name", "keyIds", "legacy", "prefixes"],
  counters: ["counter", "name", "count", "peer", "detail"],
};

function title(column: string): string {
  return column.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
}

function cell(row: Row, column: string): string {
  const { settings, differences } = row as Partial<DncpMemberView>;
  const value =
    column === "differs" ? differences?.map(({ setting }) => setting) : (row[column] ?? settings?.[column]);
  if (column === "locators") return locatorList(row as unknown as RecordView);
  if (value === undefined) return "-";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return value.join(", ") || "-";
  if (column.startsWith("rate")) return formatRate(Number(value));
  return `${value}${UNITS[column] ?? ""}`;
}

/** The lines for some rows of a topic. */
export function renderRows(topic: Topic, rows: readonly object[], heading = true): string[] {
  const cells = (row: object, columns: readonly string[]): string[] =>
    columns.map((column) => cell(row as Row, column));
  if (topic === "status") {
    const blocks = rows.map((row) =>
      table(Object.keys(row).map((key) => [title(key), ...cells(row, [key])])),
    );
    return blocks.flatMap((block, index) => (index > 0 ? ["", ...block] : block));
  }
  const columns = rows.some((row) => "layer" in row) ? ["layer", ...COLUMNS[topic]] : COLUMNS[topic];
  const titles = heading ? [columns.map((column) => title(column).toUpperCase())] : [];
  return table([...titles, ...rows.map((row) => cells(row, columns))]);
}

export async function show(
  topic: Topic,
  { config, json, layer }: ConfigOption & JsonOption & LayerOption,
): Promise<void> {
  const page: Row[] = [];
  let first = true;
  for await (const row of askNode<Row>(config, { command: "show", topic, layer })) {
    if (json) await printJson(row);
    else if (page.push(row) === PAGE) {
      await print(...renderRows(topic, page.splice(0), first));
      first = false;
    }
  }
  if (!json) await print(...renderRows(topic, page, first));
}
