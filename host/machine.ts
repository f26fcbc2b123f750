/** The machine's interfaces and addresses, as protocol code sees them. */

import { sameBytes } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";

export interface LinkAddress {
  readonly ip: Ip;
  /** The length of its subnet's prefix, where that is known. */
  readonly length?: number | undefined;
  /**
   * `tentative`: IPv6 has not finished checking that the address is unique, or has found that it is not.
   * `temporary`: a privacy address (RFC 8981). `deprecated`: its preferred lifetime has ended.
   */
  readonly state: "stable" | "tentative" | "temporary" | "deprecated";
}

export interface Link {
  readonly name: string;
  /** It changes when an interface is deleted and made again. */
  readonly index: number;
  /** It is up, and has carrier. */
  readonly working: boolean;
  /** In the kernel's order, which has the primary IPv4 address first. */
  readonly addresses: readonly LinkAddress[];
}

/** The interface that has the address. If several have it, one that works is preferred. */
export function linkOf(address: Ip, links: readonly Link[]): Link | undefined {
  const holders = links.filter(({ addresses }) => addresses.some(({ ip }) => sameBytes(ip, address)));
  return holders.find(({ working }) => working) ?? holders[0];
}

/** Why the interface of this name cannot be used, if it cannot. */
export function linkProblem(name: string, links: readonly Link[]): string | undefined {
  const link = links.find((each) => each.name === name);
  if (!link) return `this machine has no interface ${name}`;
  return link.working ? undefined : `${name} is down or has no carrier`;
}

/** Why the node's ports are not open on an address. */
export type ListenFailure = { readonly kind: "absent" } | { readonly kind: "failed"; readonly cause: string };

export interface Machine {
  readonly links: readonly Link[];
  /** Undefined where the node's ports are open on this address. */
  cannotListen(address: Ip): ListenFailure | undefined;
  /** The prefixes of the routes in `import-table`. The array is replaced when they change. */
  readonly imported: readonly Eid[];
  /** What the node has failed to put into the kernel, such as a route. */
  readonly problems: readonly string[];
  /** `changed` is called after the links, their addresses, a default route or `imported` have changed. */
  watch(changed: () => void): void;
}

export interface MachineChange {
  /** A default route has come, gone or changed. */
  readonly defaultRoute: boolean;
  /** Traffic may be lost until the node has followed it. A routing daemon's steady changes are not urgent. */
  readonly urgent: boolean;
}

/** Where the daemon learns of the machine: from netlink, or by polling. */
export interface LinkSource {
  read(): readonly Link[];
  /** Whether the machine accepts packets for this address, which need not be on any interface. */
  isLocal(address: Ip): boolean | Promise<boolean>;
  /** `changed` is called when there may be something new to read. */
  watch(changed: (change: MachineChange) => void): void;
  close(): void;
}
