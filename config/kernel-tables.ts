/** The checks on `import-table`, `export-table` and `discover`, which involve several parts of the file. */

import { formatEid } from "../wire/eid-text.ts";
import type { Builder } from "./builder.ts";
import type { SystemConfig, TunnelConfig } from "./config.ts";
import type { RawFile } from "./schema.ts";

const [MAIN_TABLE, LOCAL_TABLE] = [254, 255];

export function checkKernelTables(builder: Builder, raw: RawFile, tunnels: readonly TunnelConfig[]): void {
  const imported = raw["import-table"];
  if (imported && !raw.sites?.length && !raw.layers?.length)
    builder.required(
      undefined,
      ["sites"],
      "import-table registers only routes inside the sites, so list them",
    );
  const isNew = builder.unique();
  for (const [index, { exportTable }] of tunnels.entries()) {
    if (!exportTable) continue;
    const path = ["tunnel", index, "export-table"];
    isNew(String(exportTable), path, `table ${exportTable}`);
    if ([MAIN_TABLE, LOCAL_TABLE, imported, ...tunnels.map(({ table }) => table)].includes(exportTable))
      builder.source.error(path, "this table has another use; give the exported routes one of their own");
  }
}

export function checkDiscovery(
  builder: Builder,
  systems: readonly SystemConfig[],
  tunnels: readonly TunnelConfig[],
): void {
  for (const [index, { eids }] of systems.entries()) {
    for (const [number, { eid, discover }] of eids.entries()) {
      if (
        !discover ||
        tunnels.some(({ instance }) => instance === eid.iid) ||
        builder.source.hasErrorAt(["tunnel"])
      )
        continue;
      const path = [...(index > 0 ? ["layers", index - 1] : []), "eids", number, "discover"];
      builder.source.error(path, `no tunnel carries ${formatEid(eid)}; add one, or remove this`);
    }
  }
}
