import { parseEid } from "../../wire/eid-text.ts";
import { askNode } from "../client.ts";
import { type ConfigOption, type JsonOption, type LayerOption, printEither } from "../output.ts";

interface AddOptions extends ConfigOption, JsonOption, LayerOption {
  readonly ttl: number;
  readonly merge: boolean;
  readonly proxyReply: boolean;
}

export async function add(eids: string[], options: AddOptions): Promise<void> {
  eids.forEach(parseEid);
  const { config, ttl, merge, proxyReply, layer } = options;
  const rows = askNode<{ eid: string; site: string }>(config, {
    command: "add",
    eids,
    ttl,
    merge,
    proxyReply,
    layer,
  });
  for await (const row of rows) {
    await printEither(options, row, () => [
      `Registering ${row.eid} under site ${row.site}. To keep it across a restart, add it to eids in ${config}.`,
    ]);
  }
}

export async function remove(
  eids: string[],
  options: ConfigOption & JsonOption & LayerOption,
): Promise<void> {
  eids.forEach(parseEid);
  for await (const row of askNode<{ eid: string; kind: string }>(options.config, {
    command: "remove",
    eids,
    layer: options.layer,
  })) {
    const note =
      row.kind === "configured"
        ? ` It returns at a restart unless you remove it from ${options.config}.`
        : "";
    await printEither(options, row, () => [`Withdrawing ${row.eid}.${note}`]);
  }
}
