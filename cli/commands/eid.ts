import { parseEid } from "../../wire/eid-text.ts";
import { askNode } from "../client.ts";
import { type ConfigOption, type JsonOption, type LayerOption, printEither } from "../output.ts";

interface AddOptions extends ConfigOption, JsonOption, LayerOption {
  readonly ttl: number;
  readonly merge: boolean;
  readonly persist?: boolean;
  readonly proxyReply: boolean;
}

export async function add(eids: string[], options: AddOptions): Promise<void> {
  eids.forEach(parseEid);
  const { config, ttl, merge, proxyReply, persist, layer } = options;
  const rows = askNode<{ eid: string; site: string; persist?: boolean }>(config, {
    command: "add",
    eids,
    ttl,
    merge,
    proxyReply,
    persist,
    layer,
  });
  for await (const row of rows) {
    if (persist && !row.persist)
      throw new Error(
        `${row.eid} is registered, but the running node cannot keep it; restart it on this release`,
      );
    await printEither(options, row, () => [
      `Registering ${row.eid} under site ${row.site}. ${row.persist ? "It is kept across a restart." : `To keep it across a restart, use --persist, or add it to eids in ${config}.`}`,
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
