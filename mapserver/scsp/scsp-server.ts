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
import { proofIn } from "./session.ts";

/** Neither is assigned. The Protocol ID is the number of LISP's control port. */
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
  /** Applies this node's own rules to a registration that a neighbour has sent. If they allow it, gives its site. */
  readonly admit: (entry: Stamped, from: Ip) => string | undefined;
  /** In push mode, calls on an address as a possible member. */
  readonly introduce: ((address: Ip) => void) | undefined;
  /** In pull mode, the Map-Servers that hold an EID together with this one. Otherwise all hold everything. */
  readonly holders: ((eid: Eid) => readonly Ip[]) | undefined;
}

export interface Peer {
  readonly address: Ip;
  /** The RLOC to call it from at first. */
  readonly local: Ip;
}

/** Keeps one mapping system's registrations aligned with its other Map-Servers (RFC 2334). */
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
  /** Few, since a Hello can be replayed from any address. */
  private introductions = 16;
  private graceEnds: number | undefined = Number.POSITIVE_INFINITY;

  constructor(
    readonly context: Context,
    options: ScspOptions,
    private readonly parts: ScspParts,
  ) {
    this.id = textOf(parts.serverId);
    this.family = options.groupId;
    this.cache = parts.replica;
    // If only this server has missed its refreshes, a neighbour answers with the later version.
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
    return this.parts.introduce !== undefined && this.neighbours.size === 0 && this.introductions > 0;
  }

  useKeys({ keys, algorithm }: ScspOptions): void {
    this.authenticator = new Authenticator(keys, algorithm);
  }

  /** The node has started, or become responsible for other EIDs. */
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
      if (this.neighbours.has(key)) continue;
      this.neighbours.set(key, new Neighbour(this, address));
      this.paths.set(address, { from: local, to: address });
    }
  }

  /** Stores a record of a Map-Register, or with TTL 0 its withdrawal, and tells the neighbours. */
  register(entry: Entry, signature: Signature, relayed: boolean): void {
    // In pull mode the relay may not hold the EID, and then cannot make up for a server that it missed.
    const pushed = this.pushed && !(relayed && this.parts.holders);
    const cutOff = isWithdrawal(entry) && [...this.neighbours.values()].some(({ isUp }) => !isUp);
    const { stored, changed } = this.cache.register(entry, signature, { pushed, cutOff });
    if (!pushed) this.flood(this.cache.summaryOf(stored), HOP_COUNT, changed && !this.pushed);
  }

  /** A node with no peers may be a seed that has forgotten its group. Whoever has the key is worth calling on. */
  onStranger(packet: Packet, bytes: Uint8Array, from: Ip): void {
    if (
      !packet.hello ||
      !this.seeksPeers ||
      this.wrongGroup(packet) ||
      this.authenticator.check(packet, bytes)
    )
      return;
    this.introductions--;
    this.graceEnds = this.context.clock.now() + GRACE;
    this.parts.introduce?.(from);
  }

  /** A Map-Server did not confirm a Map-Register that was relayed to it, so it may get it this way. */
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
    const proof = proofIn(packet);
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
   * A neighbour is answered the way that its Hello came. One that takes two of this node's addresses
   * for two servers calls on both, so the local address changes only when the present one is not called.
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
