import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";

/** A Map-Server, and how a Map-Register gets to it. */
export interface Target {
  readonly address: Ip;
  /** Set where it is data-encapsulated as a packet to this group (RFC 9962 §4). */
  readonly group?: Ip | undefined;
  /** The address is a group that the underlay carries. The targets after it hear what it is sent. */
  readonly multicast?: boolean;
}

export interface DirectoryWatcher {
  /** `mapServersFor` may now answer differently. */
  changed(): void;
  /** This Map-Server has lost what it held. */
  restarted(address: Ip): void;
}

/** Where does this EID register, and whom do I ask for it? */
export interface Directory {
  /** There is one Map-Server at a time, which passes Map-Registers on to the rest. */
  readonly passesOn?: boolean;
  /** Only those that this node can reach. Its own Map-Server is among them where it should hold the EID. */
  mapServersFor(eid: Eid): readonly Target[];
  /** Whom to ask, or "self" where this node's own registrations hold the answer. */
  mapResolversFor(eid: Eid): readonly Ip[] | "self";
  /** Where this node answers for `eid`, the RLOC by which others know it. */
  addressFor?(eid: Eid): Ip | undefined;
  /** The shortest prefix around `eid` that whoever answers for it knows all about. It may be longer than `eid`. */
  blockLength(eid: Eid): number;
  /** Whether this node is one that passes Map-Registers between the address families. Without it, any is. */
  joinsFamilies?(): boolean;
  watch(watcher: DirectoryWatcher): void;
  /** A Map-Server has answered a Map-Register. */
  confirmed?(): void;
  /** This many Map-Registers in a row to a Map-Server have had no answer. */
  unanswered?(address: Ip, misses: number): void;
}
