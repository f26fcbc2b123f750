/** Every node's published state: the topology graph (RFC 7787 §4.6) and the hash tree (§4.1). */
import { bytesToHex, concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import { Reader } from "../../wire/bytes.ts";
import type { Profile } from "./profile.ts";
import { readTlvs, type Tlv, TlvType, tlv, u32 } from "./tlv.ts";

/** §4.6: the Peer TLVs of a node whose data is this old are ignored. */
const MAX_AGE = 2 ** 32 - 2 ** 15;
/** How long an unreachable node's data is kept, in case it comes back. */
const GRACE = 60_000;

/** Identifiers and hashes are hex, which sorts as their bytes do. */
export interface NodeState {
  readonly id: string;
  readonly sequence: number;
  /** On the local clock. */
  readonly originated: number;
  readonly hash: string;
  readonly data: Uint8Array;
  readonly tlvs: readonly Tlv[];
  /** The values of its Peer TLVs. */
  readonly peers: ReadonlySet<string>;
}

/** §4.4: compares sequence numbers, which wrap around. */
export function isOlder(a: number, b: number): boolean {
  return ((a - b) | 0) < 0;
}

export function peerTlv(id: string, remoteEndpoint: number, localEndpoint: number): Uint8Array {
  return tlv(TlvType.peer, hexToBytes(id), u32(remoteEndpoint), u32(localEndpoint));
}

export function nodeStateTlv(node: NodeState, now: number, withData: boolean): Uint8Array {
  const age = Math.min(Math.floor(now - node.originated), 0xffffffff);
  const fields = [hexToBytes(node.id), u32(node.sequence), u32(age), hexToBytes(node.hash)];
  return tlv(TlvType.nodeState, ...fields, withData ? node.data : new Uint8Array());
}

/** §6.1.5: the interval that a node has published for one of its endpoints. */
export function keepAliveOf(node: NodeState | undefined, endpoint: number): number | undefined {
  const intervals = new Map<number, number>();
  for (const { type, value } of node?.tlvs ?? []) {
    const reader = new Reader(value);
    if (type === TlvType.keepAliveInterval && value.length >= 8) intervals.set(reader.u32(), reader.u32());
  }
  return intervals.get(endpoint) ?? intervals.get(0);
}

export class NodeTable {
  /** In order of identifier. */
  reachable: readonly NodeState[] = [];
  /** The network state hash. */
  hash = "";
  private readonly nodes = new Map<string, NodeState>();
  private readonly lastReached = new Map<string, number>();

  constructor(private readonly profile: Profile) {}

  get size(): number {
    return this.nodes.size;
  }

  get(id: string): NodeState | undefined {
    return this.nodes.get(id);
  }

  /** Throws where `data` is not TLVs. */
  set(id: string, sequence: number, originated: number, data: Uint8Array, now: number): void {
    const size = this.profile.nodeIdLength + 8;
    const tlvs = readTlvs(data);
    const peers = tlvs.flatMap(({ type, value }) =>
      type === TlvType.peer && value.length >= size ? [bytesToHex(value.subarray(0, size))] : [],
    );
    this.nodes.set(id, {
      id,
      sequence,
      originated,
      hash: bytesToHex(this.profile.hash(data)),
      data,
      tlvs,
      peers: new Set(peers),
    });
    this.lastReached.set(id, now);
  }

  delete(id: string): void {
    this.nodes.delete(id);
    this.lastReached.delete(id);
  }

  /** Walks the graph from `root`, and returns whether the hash has changed. */
  update(root: string, now: number): boolean {
    const width = this.profile.nodeIdLength * 2;
    const start = this.nodes.get(root);
    const found = new Set(start ? [start] : []);
    for (const node of found) {
      for (const peer of now - node.originated < MAX_AGE ? node.peers : []) {
        const other = this.nodes.get(peer.slice(0, width));
        if (
          other &&
          !found.has(other) &&
          other.peers.has(node.id + peer.slice(width + 8) + peer.slice(width, width + 8))
        )
          found.add(other);
      }
    }
    for (const { id } of [...this.reachable, ...found]) if (this.nodes.has(id)) this.lastReached.set(id, now);
    for (const [id, time] of this.lastReached) if (now - time > GRACE) this.delete(id);
    this.reachable = [...found].sort((a, b) => (a.id < b.id ? -1 : 1));
    const leaves = this.reachable.flatMap(({ sequence, hash }) => [u32(sequence), hexToBytes(hash)]);
    const former = this.hash;
    this.hash = bytesToHex(this.profile.hash(concatBytes(...leaves)));
    return this.hash !== former;
  }
}
