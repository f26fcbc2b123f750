/** What the two directions of the data plane share. */
import type { TunnelDevice } from "../../host/tunnels.ts";
import { type Eid, groupEid, ipEid } from "../../wire/eid.ts";
import { type Ip, isMulticast } from "../../wire/ip.ts";
import type { IpHeader } from "../../wire/ip-header.ts";
import type { Itr } from "../itr/itr.ts";
import type { Routes } from "./routes.ts";

export interface InstanceOptions {
  readonly instance: number;
  readonly mtu: number;
  /** No packet for the sites leaves unencapsulated. */
  readonly strict: boolean;
  /**
   * RFC 6832: a PITR accepts packets whose source is not an EID, and a PETR those whose destination is not.
   */
  readonly pitr: boolean;
  readonly petr: boolean;
  /** Where packets for non-LISP destinations go. */
  readonly petrs: readonly Ip[];
}

/** One instance-ID, with the device that carries it. */
export interface Instance extends InstanceOptions {
  readonly device: TunnelDevice;
  /** A reload may change these two. */
  mtu: number;
  strict: boolean;
}

/** The node's mapping systems, as the data plane sees them. */
export interface Overlay {
  systemFor(eid: Eid): { readonly itr: Itr; readonly routes: Routes };
  /**
   * If a layer would answer for `eid`, the core may still have a more specific mapping that this node has not
   * looked up. This starts that lookup, and returns whether the caller should wait for it with `afterCore`.
   */
  startCoreLookup(eid: Eid): boolean;
  afterCore(eid: Eid, done: () => void): void;
  /** Traffic to `eid` is flowing. */
  relyOn(eid: Eid): void;
  /** Whether this router is an ETR for the EID. */
  isLocal(eid: Eid): boolean;
  inSites(eid: Eid): boolean;
  /** A packet from this EID of the router's is on its way into the tunnel. */
  sawSource(eid: Eid): void;
  /** Whether one of this machine's interfaces has the address. */
  isOwnAddress(ip: Ip): boolean;
}

/** What a packet is looked up by: its destination, or for multicast, (S,G). */
export function destinationOf(iid: number, { source, destination }: IpHeader): Eid {
  return isMulticast(destination)
    ? groupEid(ipEid(iid, destination), ipEid(iid, source))
    : ipEid(iid, destination);
}
