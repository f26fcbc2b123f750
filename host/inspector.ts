/** What `doctor` can ask the machine. Asking changes nothing. */

import type { Ip } from "../wire/ip.ts";

export type KernelWay =
  | { readonly kind: "device"; readonly device: string; readonly hasGateway: boolean }
  | { readonly kind: "local" }
  | { readonly kind: "none" };

export interface Inspector {
  /** A setting under `net`, such as ["ipv4", "ip_forward"]. Undefined where it cannot be read. */
  setting(...path: readonly string[]): number | undefined;
  /** Where the kernel sends a packet of this machine's, perhaps from a given source. */
  route(destination: Ip, source?: Ip): KernelWay;
  /** The nftables rules as `nft -j` gives them, as they were at the last `readFirewall`. */
  readonly firewall: readonly unknown[];
  /** Reads the rules, unless they are at most `maxAge` milliseconds old. Rules that cannot be read count as none. */
  readFirewall(maxAge: number): Promise<void>;
}
