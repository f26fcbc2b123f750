/**
 * Sends each RLOC's packets out by its own uplink, and never into a tunnel. Each RLOC has a table, which is a
 * copy of the main one without the tunnels' routes (route-tables.ts). Rules send the packets from that RLOC there
 * if they have one of the node's ports, or its mark. Other programs that use the address are not affected.
 *
 * An IPv6 RLOC has a second table, whose routes have the least MTU. The data packets that must be fragmented use it,
 * so that their fragments also pass a path that does not report its MTU. No socket option does that.
 */

import { covers, type Eid, ipEid } from "../../wire/eid.ts";
import { DATA_PORT, type Ip, ipKey } from "../../wire/ip.ts";
import { IPV6_MIN_MTU } from "../../wire/ip-header.ts";
import { type Link, linkOf } from "../machine.ts";
import { routeOfType, uplinkTable } from "./route-tables.ts";
import { type KernelRoute, RouteType, withMtu } from "./routes.ts";
import { LAST_PRIORITY, portRange, type Rule } from "./rules.ts";
import { domainOf, Mark } from "./socket.ts";

/** Data, control, SCSP and DNCP. */
const PORTS = portRange(DATA_PORT, DATA_PORT + 3);

export interface UplinkState {
  readonly rlocs: readonly Ip[];
  readonly links: readonly Link[];
  /** The main table, without the node's own routes. */
  readonly routes: readonly KernelRoute[];
  /** What the main table leads into the tunnels. */
  readonly tunnelled: readonly Eid[];
  /** The node sends data packets, some of which may have to be fragmented. */
  readonly fragments: boolean;
}

export class Uplinks {
  /** Each RLOC keeps its table for as long as the node has it. */
  private readonly tables = new Map<string, number>();

  constructor(private readonly firstTable: number) {}

  wanted({ rlocs, links, routes, tunnelled, fragments }: UplinkState): {
    routes: KernelRoute[];
    rules: Rule[];
  } {
    const keys = rlocs.map(ipKey);
    for (const key of this.tables.keys()) if (!keys.includes(key)) this.tables.delete(key);
    const working = new Set(links.flatMap(({ index, working: works }) => (works ? [index] : [])));
    const devices = rlocs.map((address) => linkOf(address, links)?.index);
    const parts = rlocs.map((address, index) => {
      const [table, device] = [this.tableOf(address), devices[index]];
      const others = new Set(devices.filter((each) => each !== undefined).filter((each) => each !== device));
      const copies = uplinkTable(table, routes, { address, device, others, working });
      // Where the machine has no route of its own, the lookup must not go on to the main table.
      const refusals = tunnelled
        .filter(
          (prefix) =>
            prefix.bytes.length === address.length && !copies.some((route) => covers(route.prefix, prefix)),
        )
        .map((prefix) => routeOfType(RouteType.unreachable, table, prefix));
      const own = [...copies, ...refusals];
      // With `iif lo` in these rules, the reverse-path filter would ignore their ports, and drop what comes in.
      const rule = { domain: domainOf(address), priority: LAST_PRIORITY, table, source: ipEid(0, address) };
      const rules = [
        { ...rule, sourcePorts: PORTS },
        { ...rule, destinationPorts: PORTS },
        // An ICMP error about the MTU is applied to the route for its socket's mark, and its ports are not looked at.
        { ...rule, mark: Mark.ordinary },
      ];
      if (address.length === 4 || !fragments) return { routes: own, rules };
      const narrow = {
        ...rule,

        table: table + 1,
        mark: Mark.fragmenting,
      };
      return {
        routes: [...own, ...own.map((route) => withMtu({ ...route, table: table + 1 }, IPV6_MIN_MTU))],
        rules: [narrow, ...rules],
      };
    });
    return { routes: parts.flatMap((part) => part.routes), rules: parts.flatMap((part) => part.rules) };
  }

  private tableOf(address: Ip): number {
    let table = this.tables.get(ipKey(address));
    if (table !== undefined) return table;
    const used = new Set(this.tables.values());
    for (table = this.firstTable; used.has(table); ) table += 2;
    this.tables.set(ipKey(address), table);
    return table;
  }
}
