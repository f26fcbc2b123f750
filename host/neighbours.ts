/** The kernel's neighbour table: the hosts that ARP and Neighbor Discovery have found on each link. */

import type { Ip } from "../wire/ip.ts";

export interface Neighbour {
  /** The interface's name. */
  readonly link: string;
  readonly ip: Ip;
  /**
   * `reachable`: it has answered lately. `fixed`: the operator has entered it. `stale`: it has been seen, and may or
   * may not still be there. `pending`: the kernel is asking for it. `failed`: it has not answered.
   */
  readonly state: "reachable" | "fixed" | "stale" | "pending" | "failed";
}

export interface Neighbours {
  list(): Neighbour[];
  /** `changed` is told of each entry whose state changes. */
  watch(changed: (neighbour: Neighbour) => void): void;
  /** Has the kernel ask for the host now. The entry then becomes reachable, or fails within seconds. */
  probe(link: string, ip: Ip): void;
  /**
   * Has the router answer for a host that is at another site, or stop doing so. When it begins, the kernel forgets the
   * host, and the link's other hosts are told if `canAnnounce`.
   */
  proxy(link: string, ip: Ip, on: boolean): void;
  readonly canAnnounce: boolean;
}
