/**
 * Keeps one mapping system's registrations the same as those of its other Map-Servers, with the Server Cache
 * Synchronization Protocol (RFC 2334). A packet from a neighbour passes through these steps:
 *
 *   1. receive.ts decodes it (packet.ts) and finds the server of its mapping system.
 *   2. `receive` checks its group and its MAC (authentication.ts).
 *   3. neighbour.ts handles Hellos, and refuses replays (session.ts).
 *   4. server-group.ts handles the rest. alignment.ts compares summaries, and request-list.ts asks for the
 *      entries that this node lacks.
 *   5. replica.ts stores each record that is newer than its own, if mapserver/map-server.ts allows it. The
 *      record is then flooded to the other neighbours.
 *
 * In the other direction, the Map-Server calls `register` for each record of a Map-Register. replica.ts
 * stores it, and retransmit-queue.ts sends it to each neighbour until it is acknowledged.
 */

import type { Context } from "../../host/context.ts";
import type { Refusal } from "../../host/drop-reasons.ts";
import type { Transport } from "../../host/host.ts";
import { type Ends, sameEnds } from "../../peer/path.ts";
import type { Entry } from "../../store/mapping.ts";
import type { Key } from "../../wire/auth.ts";
import { compareBytes, type Reader, sameBytes } from "../../wire/bytes.ts";
import type { Eid } from "../../wire/eid.ts";
import { type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import { Authenticator, type ScspAlgorithm } from "./authentication.ts";
import { isWithdrawal, type Stamped } from "./body.ts";
import type { Subject } from "./cache-key.ts";
import { HOP_COUNT, type Outcome, SERVER_GROUPS } from "./link.ts";
import { type LocalServer, Neighbour, type NeighbourView, SILENCE } from "./neighbour.ts";
import { type Content, type Extension, type Packet, type Summary, textOf } from "./packet.ts";
import type { Replica, Signature } from "./replica.ts";
import { sessionExtensionIn } from "./session.ts";

/** IANA has assigned neither number. The Protocol ID is the number of LISP's control port. */
export const SCSP_PORT = 4343;
const PROTOCOL_ID = 4342;
export const MAX_GROUP_ID = 0x10000 / SERVER_GROUPS - 1;
/** The most of a packet that is not records: headers, two IDs and the extensions. */
const OVERHEAD = 140;
/** After a start, how long negative replies wait for peers that have not yet said Hello. */
const GRACE = 3000;

export interface ScspOptions {
  readonly keys: readonly Key[];
  readonly algorithm: ScspAlgorithm;
  readonly groupId: number;
}

export interface ScspParts {
  readonly transport: Pick<Transport, "begin" | "send">;
  readonly replica: Replica;
  readonly serverId: Uint8Array;
  /** The largest UDP payload for a peer. */
  readonly room: (peer: Ip) => number;
  /**
   * Applies this node's own rules to a registration that a neighbour has sent. If they allow it, gives its
   * site.
   */
  readonly admit: (entry: Stamped, from: Ip) => string | undefined;
  /** In push mode, tells the push group about an address that may be a member, so that it is contacted. */
  readonly introduce: ((address: Ip) => void) | undefined;
  /** In pull mode, the Map-Servers that hold an EID together with this one. Otherwise all hold everything. */
  readonly holders: ((eid: Eid) => readonly Ip[]) | undefined;
}

export interface Peer {
  readonly address: Ip;
  /** The RLOC to send from at first. */
  readonly local: Ip;
}

export class ScspServer implements LocalServer {
  readonly id: string;
  readonly family: number;
  readonly cache: Replica;
  /** Whether every neighbour is sent each Map-Register anyway, by its xTR or by a relay. */
  private pushed = false;
  private authenticator: Authenticator;
  private readonly neighbours = new Map<string, Neighbour>();
  /** The path in use to each neighbour: the one on which it was last heard, or the one being tried. */
  private readonly paths = new WeakMap<Ip, Ends & { readonly heardAt?: number }>();
  /**
   * How many more unknown senders may be introduced to the push group. Few, since a Hello can be replayed
   * from any address.
   */
  private introductionsLeft = 16;
  private graceEnds: number | undefined = Number.POSITIVE_INFINITY;

  constructor(
    readonly context: Context,
    options: ScspOptions,
    private readonly parts: ScspParts,
  ) {
    this.id = textOf(parts.serverId);
    this.family = options.groupId;
    this.cache = parts.replica;
    // Neighbours are told when a pushed entry expires. If only this server has missed the xTR's refreshes, a
    // neighbour answers with the later version.
    this.cache.onExpiry = (summary) => this.flood(summary, 1, true);
    this.authenticator = new Authenticator(options.keys, options.algorithm);
  }

  /** Whether a registration that is not here may be about to come. */
  get isAligning(): boolean {
    let heardAll = this.neighbours.size > 0;
    let aligning = false;
    for (const { hasAligned, isAligning } of this.neighbours.values()) {
      heardAll &&= hasAligned;
      aligning ||= isAligning;
    }
    if (this.graceEnds !== undefined && (heardAll || this.context.clock.now() >= this.graceEnds))
      this.graceEnds = undefined;
    return this.graceEnds !== undefined || aligning;
  }

  /** Whether it has neighbours, and holds all that they hold. */
  get isAligned(): boolean {
    const neighbours = [...this.neighbours.values()];
    return (
      neighbours.length > 0 &&
      neighbours.every(({ hasAligned, isUp }) => hasAligned && isUp) &&
      !this.isAligning
    );
  }

  get seeksPeers(): boolean {
    return this.parts.introduce !== undefined && this.neighbours.size === 0 && this.introductionsLeft > 0;
  }

  useKeys({ keys, algorithm }: ScspOptions): void {
    this.authenticator = new Authenticator(keys, algorithm);
  }

  /**
   * Aligns anew and holds back negative replies. Call it when the node has started, or has become responsible
   * for other EIDs.
   */
  begin(): void {
    this.graceEnds = this.context.clock.now() + GRACE;
    this.realign();
    for (const neighbour of this.neighbours.values()) neighbour.hasAligned = false;
  }

  realign(): void {
    for (const neighbour of this.neighbours.values()) neighbour.restart();
  }

  setPeers(peers: readonly Peer[], pushed: boolean): void {
    this.pushed = pushed;
    const wanted = new Map(peers.map((peer) => [ipKey(peer.address), peer]));
    for (const [key, neighbour] of this.neighbours) {
      if (wanted.has(key)) continue;
      neighbour.stop();
      this.neighbours.delete(key);
    }
    for (const [key, { address, local }] of wanted) {
      const neighbour = this.neighbours.get(key) ?? new Neighbour(this, address);
      this.neighbours.set(key, neighbour);
      const from = this.paths.get(neighbour.address)?.from;
      if (!from || !includesIp(this.context.network.rlocs, from))
        this.paths.set(neighbour.address, { from: local, to: address });
    }
  }

  /** Stores a record of a Map-Register, or with TTL 0 its withdrawal, and tells the neighbours. */
  register(entry: Entry, signature: Signature, relayed: boolean): void {
    // In pull mode the relaying server may not hold the EID, and then cannot flood it to a server that it
    // failed to reach. So a relayed entry does not count as pushed there.
    const pushed = this.pushed && !(relayed && this.parts.holders);
    const cutOff = isWithdrawal(entry) && [...this.neighbours.values()].some(({ isUp }) => !isUp);
    const { stored, changed } = this.cache.register(entry, signature, { pushed, cutOff });
    if (!pushed) this.flood(this.cache.summaryOf(stored), HOP_COUNT, changed && !this.pushed);
  }

  /**
   * Handles a packet from an address that is not a peer. A node with no peers may be a seed that has
   * forgotten its group, so it contacts the sender of an authentic Hello as a possible member.
   */
  onUnknownSender(packet: Packet, bytes: Uint8Array, from: Ip): void {
    if (
      !packet.hello ||
      !this.seeksPeers ||
      this.wrongGroup(packet) ||
      this.authenticator.check(packet, bytes)
    )
      return;
    this.introductionsLeft--;
    this.graceEnds = this.context.clock.now() + GRACE;
    this.parts.introduce?.(from);
  }

  /**
   * Floods a pushed entry after all, because a Map-Server did not confirm the Map-Register that was relayed
   * to it.
   */
  missed(subject: Subject): void {
    const adopted = this.cache.adopt(subject);
    if (adopted) this.flood(this.cache.summaryOf(adopted), HOP_COUNT, false);
  }

  hasPeer(address: Ip): boolean {
    return this.neighbourAt(address) !== undefined;
  }

  /** Returns why a peer's packet is refused, where it is. */
  receive(packet: Packet, bytes: Uint8Array, from: Ip, local: Ip): Refusal | undefined {
    const neighbour = this.neighbourAt(from);
    const proof = sessionExtensionIn(packet);
    const refusal =
      this.wrongGroup(packet) ?? this.authenticator.check(packet, bytes) ?? this.wrongSender(packet);
    if (neighbour && refusal) neighbour.problem = refusal.detail();
    if (refusal) return refusal;
    if (!proof) return { reason: "replay", detail: () => "it has no session extension" };
    if (neighbour && packet.hello) this.followHello(neighbour.address, { from: local, to: from });
    if (!neighbour?.receive(packet, proof))
      this.context.drops.tally("sync-stale", "an SCSP packet came twice, or after its session had ended");
    return undefined;
  }

  changePath(address: Ip): void {
    const current = this.paths.get(address);
    const paths = this.context.peers.pathsTo(address);
    const next = paths[(paths.findIndex((path) => current && sameEnds(path, current)) + 1) % paths.length];
    if (next) this.paths.set(address, { from: next.from, to: next.to });
  }

  list(): NeighbourView[] {
    return [...this.neighbours.values()]
      .sort((a, b) => compareBytes(a.address, b.address))
      .map((each) => each.describe());
  }

  room(address: Ip): number {
    return this.parts.room(address) - OVERHEAD;
  }

  send(address: Ip, content: Content, receivers: readonly string[], extension: Extension): void {
    const { transport } = this.parts;
    const path = this.paths.get(address);
    if (!path) return;
    this.authenticator.write(transport.begin(), {
      ...content,
      protocol: PROTOCOL_ID,
      sender: this.id,
      receivers,
      extensions: [extension],
    });
    transport.send({ ip: path.from, port: SCSP_PORT }, { ip: path.to, port: SCSP_PORT });
  }

  isShared(key: string, address: Ip): boolean {
    const { holders } = this.parts;
    const eid = holders && this.cache.keys.parse(key).eid;
    return !holders || !eid || includesIp(holders(eid), address);
  }

  take(summary: Summary, body: Reader, from: Ip): Outcome {
    return this.cache.take(summary, body, (entry) => this.parts.admit(entry, from));
  }

  flood(summary: Summary, hops: number, full: boolean, except?: Neighbour): void {
    for (const neighbour of this.neighbours.values())
      if (neighbour !== except) neighbour.offer(summary, hops, full);
  }

  /**
   * Sends to a neighbour on the path by which its Hello came. A neighbour that takes two of this node's
   * addresses for two servers sends Hellos to both. So the local address changes only when no Hellos come to
   * the present one.
   */
  private followHello(address: Ip, path: Ends): void {
    const now = this.context.clock.now();
    const {
      from,
      to,
      heardAt = Number.NEGATIVE_INFINITY,
    } = this.paths.get(address) ?? { ...path, heardAt: now };
    if (sameBytes(from, path.from) || !sameBytes(to, path.to) || now - heardAt > SILENCE)
      this.paths.set(address, { ...path, heardAt: now });
  }

  private neighbourAt(address: Ip): Neighbour | undefined {
    const find = (ip: Ip): Neighbour | undefined => this.neighbours.get(ipKey(ip));
    return find(address) ?? this.context.peers.addressesOf(address).map(find).find(Boolean);
  }

  private wrongGroup(packet: Packet): Refusal | undefined {
    const refuse = (detail: string): Refusal => ({
      reason: "wrong-group",
      detail: () => `wrong group: ${detail}`,
    });
    if (packet.protocol !== PROTOCOL_ID)
      return refuse(`it synchronises protocol ${packet.protocol}, and not LISP`);
    const family = familyOf(packet);
    return family === this.family
      ? undefined
      : refuse(`its scsp.group-id is ${family}, and this node's is ${this.family}`);
  }

  private wrongSender({ sender }: Packet): Refusal | undefined {
    const detail = (): string => "it has this node's xTR-ID; one state directory is a copy of the other";
    return sender === this.id ? { reason: "loop", detail } : undefined;
  }
}

export function familyOf({ hello, serverGroup }: Packet): number {
  return hello?.family ?? Math.floor(serverGroup / SERVER_GROUPS);
}
