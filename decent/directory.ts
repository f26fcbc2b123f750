/**
 * A directory tells a node which Map-Servers an EID is registered with, and which Map-Resolvers to ask for
 * it. It hides the mode of the mapping system from the other roles, and sends no LISP messages itself.
 *
 * Before a Map-Register is sent, xtr/etr/registrar.ts calls `mapServersFor`. Before a Map-Request is sent,
 * xtr/itr/itr.ts calls `mapResolversFor`. Both watch the directory, to hear when its answers change.
 * directories.ts builds one of these from the configuration:
 *
 *     fixed.ts                    the Map-Servers and Map-Resolvers in the configuration
 *     push/push-directory.ts      a member of a push group: all members hold every mapping
 *     push/client-directory.ts    a node that uses a push group through one of its members
 *     pull/pull-directory.ts      pull mode: a hash of the EID and a DNS lookup give the servers
 */

import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";

/** A Map-Server, and how a Map-Register gets to it. */
export interface Target {
  readonly address: Ip;
  /** Set where it is data-encapsulated as a packet to this group (RFC 9962 §4). */
  readonly group?: Ip | undefined;
  /**
   * The address is a multicast group in the underlay. The targets that follow this one in the list are in
   * that group, and so receive what is sent to it.
   */
  readonly multicast?: boolean;
}

export interface DirectoryWatcher {
  /** `mapServersFor` may now answer differently. */
  changed(): void;
  /** This Map-Server has lost what it held. */
  restarted(address: Ip): void;
}

/** Says where an EID is registered, and where it is looked up. */
export interface Directory {
  /** True if the node registers with one Map-Server at a time, which passes Map-Registers on to the rest. */
  readonly passesOn?: boolean;
  /** The Map-Servers for `eid` that this node can reach. They include this node if it should hold the EID. */
  mapServersFor(eid: Eid): readonly Target[];
  /** Whom to ask, or "self" where this node's own registrations hold the answer. */
  mapResolversFor(eid: Eid): readonly Ip[] | "self";
  /** Where this node answers for `eid`, the RLOC by which others know it. */
  addressFor?(eid: Eid): Ip | undefined;
  /**
   * The length of the shortest prefix around `eid` whose mappings are all held by the servers that answer for
   * `eid`. It may be longer than `eid`'s own length.
   */
  blockLength(eid: Eid): number;
  /**
   * Whether this node should pass Map-Registers on between IPv4 and IPv6. If the method is absent, it should.
   */
  relaysBetweenFamilies?(): boolean;
  watch(watcher: DirectoryWatcher): void;
  /** A Map-Server has answered a Map-Register. */
  confirmed?(): void;
  /** This many Map-Registers in a row to a Map-Server have had no answer. */
  unanswered?(address: Ip, misses: number): void;
}
