import type { TunnelConfig } from "../../config/config.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import type { LispNode } from "../../node/node.ts";
import { type Eid, ipEid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";

/** A subnet on which the router has an address that is one of its EIDs. */
export interface LocalSubnet {
  readonly link: string;
  readonly address: Ip;
  readonly subnet: Eid;
  readonly tunnel: TunnelConfig;
  readonly system: MappingSystem;
  /** The EID-prefix that covers the address. */
  readonly eid: Eid;
}

export function localSubnets({ config: { tunnels }, host: { machine }, systems }: LispNode): LocalSubnet[] {
  const links = machine.links.filter(
    ({ name }) => name !== "lo" && !tunnels.some(({ device }) => device === name),
  );
  return links.flatMap(({ name: link, addresses }) =>
    addresses.flatMap(({ ip: address, length = address.length * 8 }) =>
      tunnels.flatMap((tunnel) =>
        systems.all.flatMap((system) => {
          const eid = system.store.match("local", ipEid(tunnel.instance, address))?.eid;
          const hasHosts = eid && Math.max(eid.length, length) < address.length * 8;
          return hasHosts
            ? [{ link, address, subnet: ipEid(tunnel.instance, address, length), tunnel, system, eid }]
            : [];
        }),
      ),
    ),
  );
}
