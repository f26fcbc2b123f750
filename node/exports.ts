/** Connects one tunnel's `export-table` to the mappings that the node is kept told of. */

import type { Context } from "../host/context.ts";
import type { NerdCopies } from "../host/nerd-copies.ts";
import type { MappedRoutes } from "../host/tunnels.ts";
import { covers, type Eid, isIpEid, sameEid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { MappingRecord } from "../wire/record.ts";
import { CutOffWatch } from "../xtr/data/cut-off.ts";
import type { Reachability } from "../xtr/data/reachability.ts";
import { makeRoute } from "../xtr/data/route.ts";
import { RouteExport } from "../xtr/data/route-export.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Systems } from "./systems.ts";

export interface ExportParts {
  readonly systems: Systems;
  readonly nerd: NerdCopies | undefined;
  readonly reachability: Reachability;
  readonly hasUplink: () => boolean;
}

/** A cached mapping counts only under `pubsub.subscribe`. Any other is there by chance, for as long as it has traffic. */
function recordIn({ store, config }: MappingSystem, prefix: Eid): MappingRecord | undefined {
  const isSubscribed = config.pubsub?.subscribe.some((each) => covers(each, prefix));
  return (store.get("registered", prefix) ?? (isSubscribed ? store.get("cached", prefix) : undefined))
    ?.record;
}

export class Exports {
  readonly routes: RouteExport;
  readonly cutOff: CutOffWatch;

  constructor(
    private readonly context: Context,
    private readonly instance: number,
    kernel: MappedRoutes,
    private readonly parts: ExportParts,
  ) {
    const { clock, log } = context;
    const { systems, nerd, reachability, hasUplink } = parts;
    const candidates = (): Iterable<Eid> => this.candidates();
    const locatorsOf = (prefix: Eid): Ip[] => this.locatorsOf(prefix);
    const routes = new RouteExport(clock, instance, kernel, {
      candidates,
      has: (prefix) => locatorsOf(prefix).length > 0,
    });
    const onChange = (): void => {
      if (this.cutOff.isCutOff)
        log.warn({ instance }, "no other router can be reached, so the exported routes are withdrawn");
      else log.info({ instance }, "the routes are exported again");
      routes.enable(!this.cutOff.isCutOff);
    };
    this.routes = routes;
    this.cutOff = new CutOffWatch({
      clock,
      reachability,
      hasUplink,
      prefixes: candidates,
      locatorsOf,
      onChange,
    });
    routes.enable(true);
    for (const { store } of systems.all) store.watch(({ eid }) => isIpEid(eid) && routes.changed(eid));
    nerd?.watch(() => routes.reviewAll());
  }

  /** The locators to which this router could send the prefix's traffic. It has none for one of its own. */
  private locatorsOf(prefix: Eid): Ip[] {
    const { systems, nerd } = this.parts;
    if (
      prefix.iid !== this.instance ||
      !isIpEid(prefix) ||
      systems.all.some(({ store }) => store.get("local", prefix))
    )
      return [];
    const live = systems.all
      .map((system) => recordIn(system, prefix))
      .find((record) => record?.locators.length);
    const record = live ?? nerd?.match(prefix)?.record;
    return record && sameEid(record.eid, prefix)
      ? makeRoute(record, this.context.network).hops.map(({ address }) => address)
      : [];
  }

  private *candidates(): Generator<Eid> {
    const { systems, nerd } = this.parts;
    for (const { store } of systems.all)
      for (const origin of ["registered", "cached"] as const)
        for (const { eid } of store.list(origin)) yield eid;
    yield* nerd?.prefixes(this.instance) ?? [];
  }
}
