/**
 * The DNCP protocol (RFC 7787 §4), for any profile and transport. It keeps a copy of the data that every
 * reachable node publishes. TLVs (tlv.ts) arrive at `receive`, and a change spreads like this:
 *
 *  1. A node's data changes, and with it the network state hash (node-table.ts).
 *  2. Its endpoints (endpoint.ts) send the new hash in a Network State TLV, timed by announcer.ts.
 *  3. A peer that has a different hash sends Request Network State, and gets a Node State TLV without data
 *     for each node.
 *  4. For each node whose state is newer than its copy, it sends Request Node State and gets the data.
 *  5. It stores the data and calls `onChange`. Its own hash has now changed, so it tells its peers in turn.
 */

import { bytesToHex, concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import type { DropReason } from "../../host/drop-reasons.ts";
import type { Alarm } from "../../host/host.ts";
import { Reader, sameBytes, WireError } from "../../wire/bytes.ts";
import type { ClockAndRandom } from "./announcer.ts";
import { Endpoint, type EndpointOptions, type EndpointOwner, type PeerTransport } from "./endpoint.ts";
import { isOlder, keepAliveOf, type NodeState, NodeTable, nodeStateTlv, peerTlv } from "./node-table.ts";
import type { Profile } from "./profile.ts";
import { nodeDataOf, readTlvs, TlvType, tlv, u32 } from "./tlv.ts";

/**
 * RFC 7787 §4.4: how far a node raises its sequence number to reclaim its identifier. If it has to do so
 * twice within `COLLISION_WINDOW`, another node has the same identifier.
 */
const RECLAIM = 1000;
const COLLISION_WINDOW = 60_000;
/** §7.2.3. */
const REPUBLISH_AGE = 2 ** 32 - 2 ** 16;
/** §10: the most reactions to multicast in each Imin. */
const MAX_REACTIONS = 8;
const DATAGRAM_TARGET = 1200;
const TICK = 1000;

export interface EngineOptions {
  /** Hex. */
  readonly id: string;
  /** Appendix A.1: the node reads the others' data, but publishes nothing and is no one's peer. */
  readonly readOnly?: boolean | undefined;
  /** The reachable nodes, or their data, have changed. */
  readonly onChange: () => void;
  readonly onRefusal: (reason: DropReason, detail: string) => void;
}

interface Remote {
  readonly id: string;
  readonly endpoint: number;
}

/** The state of one DNCP node: its endpoints, and the data of all nodes. */
export class Engine implements EndpointOwner {
  id: string;
  readonly endpoints: Endpoint[] = [];
  private readonly table: NodeTable;
  private published: readonly Uint8Array[] = [];
  /**
   * Where the walk of the topology graph starts. That is this node, or for a read-only node, the one that
   * last sent it Node State TLVs.
   */
  private root: string;
  private dirty = true;
  private reclaimed = Number.NEGATIVE_INFINITY;
  /** The streams on which the Node Endpoint TLV has been sent. A stream needs it only once. */
  private readonly sentNodeEndpoint = new WeakSet<PeerTransport>();
  private readonly remotes = new WeakMap<PeerTransport, Remote>();
  /** What has been asked for within the last Imin, on each transport or link. */
  private readonly asked = new WeakMap<object, Map<string, number>>();
  private readonly settle: Alarm;
  private readonly tick: Alarm;

  constructor(
    readonly timing: ClockAndRandom,
    readonly profile: Profile,
    private readonly options: EngineOptions,
  ) {
    this.id = options.id;
    this.root = options.id;
    this.table = new NodeTable(profile);
    this.settle = timing.clock.alarm(() => this.update());
    this.tick = timing.clock.alarm(() => this.expire());
    this.peersChanged();
    this.expire();
  }

  /** The reachable nodes, this one included. */
  get nodes(): readonly NodeState[] {
    return this.table.reachable;
  }

  get hash(): string {
    return this.table.hash;
  }

  addEndpoint(options: EndpointOptions): Endpoint {
    const endpoint = new Endpoint(this, options, this.options.readOnly === true);
    this.endpoints.push(endpoint);
    this.peersChanged();
    return endpoint;
  }

  /** Replaces this node's own TLVs. */
  publish(tlvs: readonly Uint8Array[]): void {
    this.published = tlvs;
    this.peersChanged();
  }

  /** Sends the first TLVs to a node: the Network State, or from a read-only node, a request for it. */
  greet(endpoint: Endpoint, transport: PeerTransport): void {
    if (this.options.readOnly) this.ask(endpoint, transport);
    else this.announce(endpoint, transport);
  }

  ask(endpoint: Endpoint, transport: PeerTransport): void {
    this.send(endpoint, transport, [tlv(TlvType.requestNetworkState)]);
  }

  closed(endpoint: Endpoint, transport: PeerTransport): void {
    endpoint.remove(({ transports }) => transports.delete(transport) && transports.size === 0);
  }

  /**
   * Takes whole TLVs, and throws a `WireError` at a malformed one. `from` reaches their sender by unicast.
   */
  receive(endpoint: Endpoint, bytes: Uint8Array, from: PeerTransport, multicast = false): void {
    const now = this.timing.clock.now();
    const tlvs = readTlvs(bytes);
    const named = tlvs.find(({ type }) => type === TlvType.nodeEndpoint);
    const remote = named
      ? this.readRemote(new Reader(named.value))
      : multicast
        ? undefined
        : this.remotes.get(from);
    if (remote && from.close && !multicast) this.bind(from, remote);
    const other = remote && remote.id !== this.id && !this.options.readOnly ? remote : undefined;
    const peer =
      other &&
      (multicast
        ? endpoint.find(other.id, other.endpoint)
        : endpoint.notePeer(other.id, other.endpoint, from));
    if (peer && !multicast) peer.lastContact = now;
    if (multicast && other && !endpoint.wants(other.id)) return;

    const replies: Uint8Array[] = [];
    const listed = tlvs.filter(
      ({ type }) => type === TlvType.nodeState && !(multicast && endpoint.options.secure),
    );
    if (this.options.readOnly && remote && listed.length > 0) this.rootAt(remote.id);
    for (const { value } of listed) replies.push(...this.onNodeState(new Reader(value), now));
    this.update();
    let subject = multicast && other && !peer ? other.id : undefined;
    const answered = new Set<string>();
    for (const { type, value } of tlvs) {
      if (type === TlvType.networkState) {
        const hash = bytesToHex(new Reader(value).bytes(this.profile.hashLength));
        if (hash === this.hash) {
          endpoint.heardSame(peer, multicast);
          if (peer) peer.lastContact = now;
        } else if (listed.length === 0) subject ??= hash;
      } else if (!(multicast && endpoint.options.secure) && !this.options.readOnly)
        replies.push(...this.answer(type, value, answered, now));
    }
    if (subject && this.mayAsk(multicast ? endpoint : from, subject, multicast, now))
      replies.push(tlv(TlvType.requestNetworkState));
    if (!multicast) this.send(endpoint, from, replies);
    else if (replies.length > 0 && this.mayAsk(endpoint, `reply ${other?.id}`, true, now)) {
      const delay = this.timing.random.u32() % (this.profile.trickle.iMin / 2);
      this.timing.clock.alarm(() => this.send(endpoint, from, replies)).by(now + delay);
    }
  }

  announce(endpoint: Endpoint, transport?: PeerTransport): void {
    if (transport) this.send(endpoint, transport, [this.networkState()]);
    else endpoint.options.multicast?.(concatBytes(this.nodeEndpoint(endpoint), this.networkState()));
  }

  peersChanged(): void {
    this.dirty = true;
    this.settle.by(0);
  }

  stop(): void {
    for (const endpoint of this.endpoints.splice(0)) endpoint.stop();
    this.settle.cancel();
    this.tick.cancel();
  }

  /**
   * Ties a stream to the first node and endpoint that it names. Otherwise one stream could create any number
   * of peers.
   */
  private bind(stream: PeerTransport, remote: Remote): void {
    const { id, endpoint } = this.remotes.get(stream) ?? remote;
    if (id !== remote.id || endpoint !== remote.endpoint)
      throw new WireError("malformed", "a stream names a second node or endpoint");
    this.remotes.set(stream, remote);
  }

  private rootAt(id: string): void {
    this.dirty ||= id !== this.root;
    this.root = id;
  }

  private readRemote(reader: Reader): Remote {
    return { id: bytesToHex(reader.bytes(this.profile.nodeIdLength)), endpoint: reader.u32() };
  }

  private networkState(): Uint8Array {
    this.update();
    return tlv(TlvType.networkState, hexToBytes(this.hash));
  }

  private nodeEndpoint({ options }: Endpoint): Uint8Array {
    return tlv(TlvType.nodeEndpoint, hexToBytes(this.id), u32(options.id));
  }

  private send(endpoint: Endpoint, transport: PeerTransport, tlvs: readonly Uint8Array[]): void {
    const batches: Uint8Array[][] = [];
    for (const each of tlvs) {
      // A list of Node States stays together; only node data starts another datagram.
      const last = batches.at(-1);
      const full =
        !transport.close &&
        each.length > DATAGRAM_TARGET / 16 &&
        concatBytes(...(last ?? []), each).length > DATAGRAM_TARGET;
      if (last && !full) last.push(each);
      else batches.push([each]);
    }
    for (const batch of batches) {
      const named = this.options.readOnly || this.sentNodeEndpoint.has(transport);
      if (transport.close) this.sentNodeEndpoint.add(transport);
      transport.send(concatBytes(...(named ? [] : [this.nodeEndpoint(endpoint)]), ...batch));
    }
  }

  /** §4.4: at most once for each link and hash within Imin. */
  private mayAsk(link: object, subject: string, multicast: boolean, now: number): boolean {
    const recent = this.asked.get(link) ?? new Map<string, number>();
    this.asked.set(link, recent);
    for (const [key, time] of recent) if (now - time >= this.profile.trickle.iMin) recent.delete(key);
    if (recent.has(subject) || (multicast && recent.size >= 2 * MAX_REACTIONS)) return false;
    recent.set(subject, now);
    return true;
  }

  /**
   * Answers a request TLV, but not its repeats within one message. A request takes only four bytes, and its
   * answer may take a hundred kilobytes.
   */
  private answer(type: number, value: Uint8Array, answered: Set<string>, now: number): Uint8Array[] {
    const all = type === TlvType.requestNetworkState;
    if (!all && type !== TlvType.requestNodeState) return [];
    const wanted = all ? "all" : bytesToHex(new Reader(value).bytes(this.profile.nodeIdLength));
    if (answered.has(wanted)) return [];
    answered.add(wanted);
    if (all) return [this.networkState(), ...this.nodes.map((node) => nodeStateTlv(node, now, false))];
    return this.nodes.flatMap((node) => (node.id === wanted ? [nodeStateTlv(node, now, true)] : []));
  }

  private onNodeState(reader: Reader, now: number): Uint8Array[] {
    const { profile, table } = this;
    const idBytes = reader.bytes(profile.nodeIdLength);
    const [id, sequence, age] = [bytesToHex(idBytes), reader.u32(), reader.u32()];
    const hash = bytesToHex(reader.bytes(profile.hashLength));
    const held = table.get(id);
    if (held && !isOlder(held.sequence, sequence) && (held.sequence !== sequence || held.hash === hash))
      return [];
    const data = reader.remaining === 0 && held?.hash === hash ? held.data : reader.bytes(reader.remaining);
    const refuse = (reason: DropReason, cause: string): void =>
      this.options.onRefusal(reason, `DNCP node ${id} ${cause}`);
    if (id === this.id && !this.options.readOnly) this.reclaim(sequence, now);
    else if (!held && table.size >= profile.maxNodes)
      refuse("table-full", `is past the limit of ${profile.maxNodes} nodes`);
    else if (data.length > profile.maxNodeData)
      refuse("too-large", `has ${data.length} bytes of data, and the limit is ${profile.maxNodeData}`);
    else if (bytesToHex(profile.hash(data)) === hash) {
      table.set(id, sequence, now - age, data, now);
      this.dirty = true;
    } else if (data.length > 0) refuse("bad-hash", "has data that does not match its hash");
    else return [tlv(TlvType.requestNodeState, idBytes)];
    return [];
  }

  /**
   * Another node holds newer data under this node's identifier. The first time, that is taken to be this
   * node's own data from before a restart. A second time soon after means that another node uses the
   * identifier.
   */
  private reclaim(sequence: number, now: number): void {
    if (now - this.reclaimed < COLLISION_WINDOW) {
      this.options.onRefusal(
        "id-collision",
        `another DNCP node has the identifier ${this.id}, so this one takes a new one`,
      );
      this.table.delete(this.id);
      this.id = bytesToHex(
        Uint8Array.from({ length: this.profile.nodeIdLength }, () => this.timing.random.u32()),
      );
      this.root = this.id;
      this.reclaimed = Number.NEGATIVE_INFINITY;
      for (const endpoint of this.endpoints)
        endpoint.remove(({ transports }) => [...transports].some(({ close }) => close));
    } else {
      this.reclaimed = now;
      this.table.set(this.id, (sequence + RECLAIM) >>> 0, now, this.ownData(), now);
    }
    this.dirty = true;
  }

  private ownData(): Uint8Array {
    const own = this.endpoints.flatMap(({ options: { id }, keepAlive, peers }) => [
      ...[...peers.values()].map((peer) => peerTlv(peer.id, peer.endpoint, id)),
      ...(keepAlive === this.profile.keepAlive.interval
        ? []
        : [tlv(TlvType.keepAliveInterval, u32(id), u32(keepAlive))]),
    ]);
    const data = nodeDataOf([...own, ...this.published]);
    if (data.length <= this.profile.maxNodeData) return data;
    this.options.onRefusal(
      "too-large",
      `this node's DNCP data has ${data.length} bytes, so it publishes only its peers`,
    );
    return nodeDataOf(own);
  }

  private update(): void {
    if (!this.dirty) return;
    this.dirty = false;
    const now = this.timing.clock.now();
    const own = this.table.get(this.id);
    const data = this.options.readOnly ? undefined : this.ownData();
    if (data && (!own || !sameBytes(own.data, data) || now - own.originated > REPUBLISH_AGE))
      this.table.set(this.id, ((own?.sequence ?? 0) + 1) >>> 0, now, data, now);
    if (!this.table.update(this.root, now)) return;
    for (const endpoint of this.endpoints) endpoint.hashChanged();
    this.options.onChange();
  }

  /**
   * Removes peers whose keep-alives have stopped (§6.1.5), and updates the graph when node data gets too old
   * (§4.6).
   */
  private expire(): void {
    const now = this.timing.clock.now();
    const { interval, multiplier } = this.profile.keepAlive;
    this.tick.by(now + TICK);
    for (const endpoint of this.endpoints) {
      endpoint.remove((peer) => {
        const own = keepAliveOf(this.table.get(peer.id), peer.endpoint);
        // A peer that sends no keep-alives counts as present while its connection is open (§4.5).
        if (own === 0 && [...peer.transports].some(({ close }) => close)) return false;
        return now - peer.lastContact >= (own || interval) * multiplier;
      });
    }
    if (this.nodes.some(({ originated }) => now - originated > REPUBLISH_AGE)) this.peersChanged();
  }
}
