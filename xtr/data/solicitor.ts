import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { ipAddress } from "../../wire/address.ts";
import { type Eid, firstAddress, ipEid } from "../../wire/eid.ts";
import { CONTROL_PORT, type Ip, ipKey, onePerFamily } from "../../wire/ip.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";

/** RFC 9301 §6.1: ITRs heard from in the last minute are told, and each at most once in three seconds. */
const RECENT = 60_000;
const SMR_INTERVAL = 3000;
const MAX_PEERS = 4096;
/** Time for a withdrawal to reach the Map-Servers before the ITRs ask them. */
const SETTLE = 200;

interface Peer {
  readonly address: Ip;
  /** One of its own EIDs, which some ITRs want to find in an SMR. */
  eid: Eid;
  heardAt: number;
  solicitedAt: number;
}

/** Sends Solicit-Map-Requests to the ITRs whose mappings of this router are out of date. */
export class Solicitor {
  /** Least recently heard first. */
  private readonly peers = new Map<string, Peer>();
  private last: Peer | undefined;
  private changed: Eid[] = [];
  private readonly alarm: Alarm;

  constructor(private readonly context: Pick<Context, "clock" | "random" | "network">) {
    this.alarm = context.clock.alarm(() => this.announce());
  }

  /** Called for every packet, so a run from one ITR is noted once a second. */
  heardFrom(itr: Ip, iid: number, source: Ip): void {
    const now = this.context.clock.now();
    if (this.last?.address !== itr || now - this.last.heardAt > 1000)
      this.last = this.note(itr, ipEid(iid, source), now);
  }

  /** An ITR has sent a packet for an EID that is not here. */
  misdirected(itr: Ip, eid: Eid, source: Eid): void {
    this.solicit(this.note(itr, source, this.context.clock.now()), eid);
  }

  /** This router no longer has the EID. */
  withdrawn(eid: Eid): void {
    // Each ITR is told of one. It learns of the others when it sends to them.
    this.changed = [eid, ...this.changed.filter(({ iid }) => iid !== eid.iid)];
    this.alarm.by(this.context.clock.now() + SETTLE);
  }

  /** Tells the ITRs now. */
  announce(): void {
    const now = this.context.clock.now();
    for (const eid of this.changed.splice(0)) {
      for (const peer of this.peers.values())
        if (now - peer.heardAt < RECENT && peer.eid.iid === eid.iid) this.solicit(peer, eid);
    }
  }

  private note(address: Ip, eid: Eid, now: number): Peer {
    const key = ipKey(address);
    const solicitedAt = this.peers.get(key)?.solicitedAt ?? -SMR_INTERVAL;
    const peer = { address, eid, heardAt: now, solicitedAt };
    this.peers.delete(key);
    this.peers.set(key, peer);
    const [oldest] = this.peers.size > MAX_PEERS ? this.peers.keys() : [];
    if (oldest) this.peers.delete(oldest);
    return peer;
  }

  /** The changed EID goes as the source EID, which is where deployed ITRs look for it. */
  private solicit(peer: Peer, changed: Eid): void {
    const { clock, random, network } = this.context;
    if (clock.now() - peer.solicitedAt < SMR_INTERVAL || !network.canReach(peer.address)) return;
    peer.solicitedAt = clock.now();
    writeMapRequest(network.begin(), {
      type: "map-request",
      flags: RequestFlag.smr | RequestFlag.dontMapReply,
      nonce: { high: random.u32(), low: random.u32() },
      sourceEid: firstAddress(changed),
      itrRlocs: onePerFamily(network.rlocs).map(ipAddress),
      records: [{ eid: peer.eid }],
    });
    network.send({ ip: peer.address, port: CONTROL_PORT });
  }
}
