import { bytesToHex, concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import type { DropReason } from "../../host/drop-reasons.ts";
import type { Alarm } from "../../host/host.ts";
import { Reader, sameBytes, WireError } from "../../wire/bytes.ts";
import type { ClockAndRandom } from "./announcer.ts";
import { type Channel, Endpoint, type EndpointOptions, type EndpointOwner } from "./endpoint.ts";
import { isOlder, keepAliveOf, type NodeState, NodeTable, nodeStateTlv, peerTlv } from "./node-table.ts";
import type { Profile } from "./profile.ts";
import { nodeDataOf, readTlvs, TlvType, tlv, u32 } from "./tlv.ts";

/** RFC 7787 §4.4: how far a node jumps to reclaim its identifier. Doing so twice within `COLLISION_WINDOW` is a collision. */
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
  /** Appendix A.1: it follows the network, and is no part of it. */
  readonly readOnly?: boolean | undefined;
  /** The reachable nodes, or their data, have changed. */
  readonly onChange: () => void;
  readonly onRefusal: (reason: DropReason, detail: string) => void;
}

interface Remote {
  readonly id: string;
  readonly endpoint: number;
}

/** DNCP (RFC 7787 §4) under any profile and transport. */
export class Engine implements EndpointOwner {
  id: string;
  readonly endpoints: Endpoint[] = [];
  private readonly table: NodeTable;
  private published: readonly Uint8Array[] = [];
  /** Where the graph is walked from: this node, or for one that only reads, whoever last told it of the network. */
  private root: string;
  private dirty = true;
  private reclaimed = Number.NEGATIVE_INFINITY;
  /** A stream names its two ends once. */
  private readonly greeted = new WeakSet<Channel>();
  private readonly remotes = new WeakMap<Channel, Remote>();
  /** What has been asked for within the last Imin, on each channel or link. */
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

  /** Begins a conversation. */
  greet(endpoint: Endpoint, channel: Channel): void {
    if (this.options.readOnly) this.ask(endpoint, channel);
    else this.announce(endpoint, channel);
  }

  ask(endpoint: Endpoint, channel: Channel): void {
    this.send(endpoint, channel, [tlv(TlvType.requestNetworkState)]);
  }

  closed(endpoint: Endpoint, channel: Channel): void {
    endpoint.remove(({ channels }) => channels.delete(channel) && channels.size === 0);
  }

  /** Takes whole TLVs, and throws a `WireError` at a malformed one. `from` is the unicast way to their sender. */
  receive(endpoint: Endpoint, bytes: Uint8Array, from: Channel, multicast = false): void {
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
      (multicast ? endpoint.find(other.id, other.endpoint) : endpoint.meet(other.id, other.endpoint, from));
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

  announce(endpoint: Endpoint, channel?: Channel): void {
    if (channel) this.send(endpoint, channel, [this.networkState()]);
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

  /** A stream that could change its name would make a peer of each. */
  private bind(stream: Channel, remote: Remote): void {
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

  private send(endpoint: Endpoint, channel: Channel, tlvs: readonly Uint8Array[]): void {
    const batches: Uint8Array[][] = [];
    for (const each of tlvs) {
      // A list of Node States stays together; only node data starts another datagram.
      const last = batches.at(-1);
      const full =
        !channel.close &&
        each.length > DATAGRAM_TARGET / 16 &&
        concatBytes(...(last ?? []), each).length > DATAGRAM_TARGET;
      if (last && !full) last.push(each);
      else batches.push([each]);
    }
    for (const batch of batches) {
      const named = this.options.readOnly || this.greeted.has(channel);
      if (channel.close) this.greeted.add(channel);
      channel.send(concatBytes(...(named ? [] : [this.nodeEndpoint(endpoint)]), ...batch));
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

  /** Each thing once in a message: a request takes four bytes, and its answer may take a hundred kilobytes. */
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

  /** Someone holds later data under this node's identifier: once that is its own from before a restart, and twice another's. */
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
        endpoint.remove(({ channels }) => [...channels].some(({ close }) => close));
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

  /** §6.1.5, and the ages of §4.6. */
  private expire(): void {
    const now = this.timing.clock.now();
    const { interval, multiplier } = this.profile.keepAlive;
    this.tick.by(now + TICK);
    for (const endpoint of this.endpoints) {
      endpoint.remove((peer) => {
        const own = keepAliveOf(this.table.get(peer.id), peer.endpoint);
        // With no keep-alives, only a connection shows that it is there (§4.5).
        if (own === 0 && [...peer.channels].some(({ close }) => close)) return false;
        return now - peer.lastContact >= (own || interval) * multiplier;
      });
    }
    if (this.nodes.some(({ originated }) => now - originated > REPUBLISH_AGE)) this.peersChanged();
  }
}
