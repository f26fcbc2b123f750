/**
 * Leads traffic that is not for the overlay past the tunnel device, so that the kernel forwards, filters and
 * masquerades it as it would without the node. The tunnel's routes stay in the main table. Before the rule for
 * that table come these:
 *
 *     lookup main, unless the route leads into the tunnel, whose device is in the node's group
 *     from a prefix without this router's EIDs, and the router's own DNS queries: lookup `outside`
 *     lookup `destinations`
 *
 * Those two tables hold copies of the routes that the tunnel's routes hide, such as the default route: `outside` for
 * everything outside the sites, and `destinations` for what is known to have no mapping. A packet that matches
 * neither goes on to the main table, and so into the tunnel. When the device is gone, the first rule finds every
 * route, so what a killed node leaves behind has no effect.
 */

import { covers, type Eid, eidKey, ipEid } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { DNS_PORT, type Ip } from "../../wire/ip.ts";
import type { Bypass } from "../tunnels.ts";
import type { Libc } from "./libc.ts";
import { HiddenRoutes } from "./route-tables.ts";
import { addRoute, type KernelRoute, MAIN_TABLE, removeRoute } from "./routes.ts";
import { addRule, LAST_PRIORITY, portRange, type Rule, removeRule } from "./rules.ts";
import { domainOf } from "./socket.ts";

const MULTICAST = ["224.0.0.0/4", "ff00::/8"].map(parseEid);

export const BYPASS_TABLES = 2;

export interface BypassState {
  /** The main table, without the node's own routes. */
  readonly routes: readonly KernelRoute[];
  /** The tunnel's routes. */
  readonly tunnelled: readonly Eid[];
  readonly sites: readonly Eid[];
  /** The node cannot ask the mapping system about its name server while it needs that server to find the system. */
  readonly usesDns: boolean;
}

export class KernelBypass implements Bypass {
  private readonly tables: { readonly destinations: number; readonly outside: number };
  private readonly prefixes = { destination: new Map<string, Eid>(), source: new Map<string, Eid>() };
  private overlay: readonly Eid[] | undefined;
  private routes: readonly KernelRoute[] = [];
  private hidden = new HiddenRoutes([], []);

  constructor(
    private readonly libc: Libc,
    /** The tunnel device's interface group, which is also the number of the first table. */
    private readonly group: number,
    /** Has the kernel brought in line with `wanted`, at once. */
    private readonly reconcile: () => void,
  ) {
    this.tables = { destinations: group, outside: group + 1 };
  }

  limitTo(prefixes: readonly Eid[] | undefined): void {
    const describe = (list: readonly Eid[] | undefined): string | undefined => list?.map(eidKey).join();
    if (describe(prefixes) === describe(this.overlay)) return;
    this.overlay = prefixes;
    this.reconcile();
  }

  add(kind: "destination" | "source", prefix: Eid): void {
    this.prefixes[kind].set(eidKey(prefix), prefix);
    this.change(() => {
      if (kind === "source") addRule(this.libc, this.ruleFor(prefix));
      else for (const route of this.routesFor(prefix)) addRoute(this.libc, route, true);
    });
  }

  remove(kind: "destination" | "source", prefix: Eid): void {
    this.prefixes[kind].delete(eidKey(prefix));
    this.change(() => {
      if (kind === "source") removeRule(this.libc, this.ruleFor(prefix));
      else for (const route of this.routesFor(prefix)) removeRoute(this.libc, route);
    });
  }

  /** The interface by which the machine would send a packet for `destination`, were it not for the tunnel. */
  deviceFor(destination: Ip): number | undefined {
    const matches = this.routes.filter(
      ({ prefix, source }) => !source && covers(prefix, ipEid(0, destination)),
    );
    const [best] = matches.sort((a, b) => b.prefix.length - a.prefix.length || a.metric - b.metric);
    return (best ?? this.hidden.covering(ipEid(0, destination))[0])?.hops[0]?.device;
  }

  wanted({ routes, tunnelled, sites, usesDns }: BypassState): {
    routes: KernelRoute[];
    rules: Rule[];
  } {
    const { tables, overlay, prefixes } = this;
    const hidden = new HiddenRoutes(routes, tunnelled);
    this.hidden = hidden;
    this.routes = routes;
    const domains = [...new Set(tunnelled.map(({ bytes }) => domainOf(bytes)))];
    const hasDnsRule = usesDns && overlay === undefined;
    const dns = {
      priority: LAST_PRIORITY,
      table: tables.outside,
      inputDevice: "lo",
      destinationPorts: portRange(DNS_PORT, DNS_PORT),
    };
    const general = [
      { priority: LAST_PRIORITY, table: MAIN_TABLE, suppressGroup: this.group },
      ...(hasDnsRule ? [dns] : []),
      { priority: LAST_PRIORITY, table: tables.destinations },
    ];
    return {
      routes: [
        ...(overlay ? hidden.except(tables.destinations, [...overlay, ...MULTICAST]) : []),
        ...[...prefixes.destination.values()].flatMap((prefix) => this.routesFor(prefix)),
        ...hidden.except(tables.outside, sites),
      ],
      rules: [
        ...domains.flatMap((domain) => general.map((rule) => ({ ...rule, domain }))),
        ...[...prefixes.source.values()].map((prefix) => this.ruleFor(prefix)),
      ],
    };
  }

  private routesFor(prefix: Eid): KernelRoute[] {
    return this.hidden.within(this.tables.destinations, prefix);
  }

  private ruleFor(source: Eid): Rule {
    return { domain: domainOf(source.bytes), priority: LAST_PRIORITY, table: this.tables.outside, source };
  }

  private change(work: () => void): void {
    try {
      work();
    } catch {
      // The machine has changed a moment ago. The pass that follows makes this change, or reports why it cannot.
    }
  }
}
