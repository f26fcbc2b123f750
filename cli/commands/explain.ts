import type { Explanation } from "../../admin/explain.ts";
import type { MappingView } from "../../admin/views.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { askNode } from "../client.ts";
import {
  type ConfigOption,
  indent,
  type JsonOption,
  type LayerOption,
  locatorList,
  printEither,
  recordLines,
  table,
} from "../output.ts";

function entryRow(entry: MappingView): string[] {
  const source =
    entry.from.length > 0 ? `, from ${entry.from.join(" and ")}, expires in ${entry.expiresIn}s` : "";
  return [`Store (${entry.origin})`, `${entry.eid} at ${locatorList(entry)}${source}`];
}

function lines({
  eid,
  layer,
  site,
  hash,
  servers,
  entries,
  nerd,
  decision,
  reason,
  reply = [],
}: Explanation): string[] {
  const rows = [
    ["EID", eid],
    ...(layer ? [["Layer", layer]] : []),
    ["Site", site ? `${site.name}, by ${site.prefix}` : "none"],
    ...(hash
      ? [
          ["Hashed string", hash.string],
          ["Set", `${hash.index} (${hash.name}), for the block ${hash.block}`],
        ]
      : []),
    ["Map-Servers", servers.join(", ") || "none known"],
    ...(entries.length > 0 ? entries.map(entryRow) : [["Store", "no entry covers it"]]),
    ...(nerd ? [["NERD", `${nerd.eid} at ${locatorList(nerd)}, from ${nerd.database}`]] : []),
    ["Decision", `${decision}: ${reason}`],
  ];
  return [...table(rows), ...indent(reply.flatMap(recordLines))];
}

export async function explain(eid: string, options: ConfigOption & JsonOption & LayerOption): Promise<void> {
  parseEid(eid);
  for await (const row of askNode<Explanation>(options.config, {
    command: "explain",
    eid,
    layer: options.layer,
  })) {
    await printEither(options, row, () => lines(row));
  }
}
