/** What the configuration asks of each tunnel device's routes. */

import type { Config, TunnelConfig } from "../config/config.ts";
import type { Routing } from "../host/tunnels.ts";
import { sitePrefixes } from "../mapserver/sites.ts";
import { covers, type Eid } from "../wire/eid.ts";

/** What `reroute` takes for one of the configuration's tunnels. */
export function routingOf(config: Config, { mtu, routes, table, instance, strict }: TunnelConfig): Routing {
  const systems = [config.system, ...config.layers];
  const eids = systems
    .flatMap((each) => each.eids.map(({ eid }) => eid))
    .filter(({ iid }) => iid === instance);
  // The way to this router's own hosts is not the tunnel's concern.
  const isOwn = (prefix: Eid): boolean => eids.some((eid) => covers({ ...eid, iid: 0 }, prefix));
  const strictPrefixes = strict ? sitePrefixes(systems, instance).filter((prefix) => !isOwn(prefix)) : [];
  return { mtu, routes, ownPrefixes: table === undefined ? eids : [], strictPrefixes };
}
