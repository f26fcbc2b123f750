/** Where a node gets EIDs besides its file: `eid add --persist`, `import-table`, and the hosts that it discovers. */

import { type Eid, eidKey } from "../wire/eid.ts";
import { DEFAULT_TTL } from "../xtr/etr/local-eid.ts";
import { HostDiscovery } from "./host-discovery.ts";
import type { NodeParts } from "./mapping-system.ts";
import { PersistentEids } from "./persistent-eids.ts";
import type { Systems } from "./systems.ts";

export class EidSources {
  readonly persistent: PersistentEids;
  /** Absent on a machine without a neighbour table that the node can use. */
  readonly hosts: HostDiscovery | undefined;

  constructor(
    private readonly node: NodeParts,
    private readonly systems: Systems,
  ) {
    const { neighbours } = node.host;
    this.persistent = new PersistentEids(node.host, systems);
    this.hosts = neighbours && new HostDiscovery(node, systems, neighbours);
  }

  start(): void {
    this.persistent.start();
    this.update();
  }

  /** The machine or the configuration has changed. */
  update(): void {
    this.updateImported();
    this.hosts?.update();
  }

  stop(): void {
    this.persistent.stop();
    this.hosts?.stop();
  }

  /** Imported prefixes merge, since both routers of a site usually have the same routes. */
  private updateImported(): void {
    const { all } = this.systems;
    const systemOf = (prefix: Eid): unknown => all.find(({ sites }) => sites.ownerOf(prefix));
    for (const system of all) {
      const { registrar } = system;
      const wanted = new Map(
        this.node.host.machine.imported
          .filter((prefix) => systemOf(prefix) === system)
          .map((prefix) => [eidKey(prefix), prefix]),
      );
      for (const { kind, record } of registrar.all)
        if (kind === "imported" && !wanted.has(eidKey(record.eid))) registrar.remove(record.eid);
      for (const eid of wanted.values())
        if (!registrar.get(eid))
          system.addEid({ eid, ttl: DEFAULT_TTL, proxyReply: true, merge: true }, "imported");
    }
  }
}
