/** Reads the mappings for `nerd build`, from a CSV file or from a running node. */
import { open } from "node:fs/promises";
import { TextDecoder } from "node:util";
import { encodingOf } from "../../../config/text-file.ts";
import { fileCause } from "../../../host/errors.ts";
import { chunksOf } from "../../../host/system/files.ts";
import { CsvReader } from "../../../nerd/authority/csv.ts";
import { Rows } from "../../../nerd/authority/rows.ts";
import type { Table } from "../../../nerd/format/table.ts";
import type { RecordView } from "../../../wire/describe.ts";
import { type Eid, isIpEid } from "../../../wire/eid.ts";
import { parseEid } from "../../../wire/eid-text.ts";
import { TextError, tryParseIp } from "../../../wire/ip.ts";
import { askNode } from "../../client.ts";
import { plural } from "../../output.ts";
import type { ShowProgress } from "./progress.ts";

function sorted(rows: Rows, show: ShowProgress): Table {
  return rows.toTable((placed) => show("sorting", placed / rows.count));
}

export async function tableFromCsv(path: string, show: ShowProgress): Promise<Table> {
  const reader = new CsvReader();
  try {
    const file = await open(path, "r");
    try {
      const { size } = await file.stat();
      let [done, decoder]: [number, TextDecoder?] = [0];
      for await (const chunk of chunksOf(file, 1 << 16)) {
        decoder ??= new TextDecoder(encodingOf(chunk));
        reader.write(decoder.decode(chunk, { stream: true }));
        done += chunk.length;
        show(`reading ${path}`, done / size);
      }
      reader.write(decoder?.decode() ?? "");
    } finally {
      await file.close();
    }
    return sorted(reader.finish(), show);
  } catch (error) {
    throw new TextError(
      error instanceof TextError ? `${path}:${error.message}` : `${path}: ${fileCause(error)}`,
    );
  }
}

/**
 * A registered EID may have a text form that cannot be parsed again: an opaque EID, an overlong name, or a
 * group EID whose group is not a multicast address.
 */
function tryParseEid(text: string): Eid | undefined {
  try {
    return parseEid(text);
  } catch (error) {
    if (error instanceof TextError) return undefined;
    throw error;
  }
}

/** Takes the core's registrations in one instance. A layer's are left out, since they are private to it. */
export async function tableFromNode(config: string, instance: number, show: ShowProgress): Promise<Table> {
  const rows = new Rows();
  let skipped = 0;
  for await (const view of askNode<RecordView>(config, {
    command: "show",
    topic: "mappings",
    layer: "core",
  })) {
    const eid = tryParseEid(view.eid);
    if (eid && eid.iid !== instance) continue;
    const before = rows.count;
    for (const { address, priority, weight } of view.locators) {
      const rloc = tryParseIp(address);
      if (eid && isIpEid(eid) && rloc)
        rows.add({ eid: eid.bytes, length: eid.length, rloc, priority, weight, line: rows.count + 1 });
    }
    if (rows.count === before) skipped++;
    show(`${plural(rows.count, "locator")} read`);
  }
  if (skipped > 0)
    process.stderr.write(`left out ${plural(skipped, "mapping")} with no IP prefix or no IP locator\n`);
  if (rows.count > 0) return sorted(rows, show);
  throw new Error(`the node has no IP prefix registered in instance ${instance}; see "show mappings"`);
}
