import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { type Eid, firstAddress, ipEid } from "../../wire/eid.ts";
import { randomNonce } from "../../wire/header.ts";
import { CONTROL_PORT, type Ip, ipKey } from "../../wire/ip.ts";
import { writeSolicitation } from "../../wire/map-request.ts";

/**
 * RFC 9301 §6.1: after a change, an SMR goes to each ITR that has sent data in the last minute. An ITR that
 * keeps sending packets for an EID that is not here gets one every three seconds.
 */
const RECENT = 60_000;
const SMR_INTERVAL = 3000;
const MAX_PEERS = 4096;
/**
 * The most changes that are announced at once. An ITR gets an SMR for the others only if it sends a packet
 * for an EID that is no longer here.
 */
const MAX_CHANGES = 32;
/** Time for a withdrawal to reach the Map-Servers before the ITRs ask them. */
const SMR_DELAY = 200;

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
  private readonly changes: Eid[] = [];
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "network" | "peers">,
    /** Told of the source of some of the packets from each ITR. */
    private readonly sawSource: (eid: Eid) => void,
  ) {
    this.alarm = context.clock.alarm(() => this.announce());
  }

  /** Called for every data packet. To be cheap, it records a series of packets from one ITR once a second. */
  heardFrom(itr: Ip, iid: number, source: Ip): void {
    const now = this.context.clock.now();
    if (this.last?.address !== itr || now - this.last.heardAt > 1000)
      this.last = this.note(itr, ipEid(iid, source), now);
  }

  /** A source from which each ITR has sent packets in the last so many milliseconds. */
  sourcesWithin(duration: number): Eid[] {
    const since = this.context.clock.now() - duration;
    return [...this.peers.values()].flatMap(({ eid, heardAt }) => (heardAt > since ? [eid] : []));
  }

  /** An ITR has sent a packet for an EID that is not here. */
  misdirected(itr: Ip, eid: Eid, source: Eid): void {
    const now = this.context.clock.now();
    const peer = this.note(itr, source, now);
    if (now - peer.solicitedAt >= SMR_INTERVAL) this.solicit(peer, eid);
  }

  /**
   * This router has withdrawn the EID, or changed its record. The ETR tells the ITRs itself, because another
   * vendor's Map-Server may not.
   */
  changed(eid: Eid): void {
    if (this.changes.length < MAX_CHANGES) this.changes.push(eid);
    this.alarm.by(this.context.clock.now() + SMR_DELAY);
  }

  /** Tells the ITRs now. */
  announce(): void {
    const now = this.context.clock.now();
    for (const eid of this.changes.splice(0)) {
      for (const peer of this.peers.values())
        if (now - peer.heardAt < RECENT && peer.eid.iid === eid.iid) this.solicit(peer, eid);
    }
  }

  private note(address: Ip, eid: Eid, now: number): Peer {
    const key = ipKey(address);
    const solicitedAt = this.peers.get(key)?.solicitedAt ?? -SMR_INTERVAL;
    this.sawSource(eid);
    const peer = { address, eid, heardAt: now, solicitedAt };
    this.peers.delete(key);
    this.peers.set(key, peer);
    const [oldest] = this.peers.size > MAX_PEERS ? this.peers.keys() : [];
    if (oldest) this.peers.delete(oldest);
    return peer;
  }

  private solicit(peer: Peer, changed: Eid): void {
    const { clock, random, network, peers } = this.context;
    const path = peers.pathTo([peer.address]);
    if (!path) return;
    peer.solicitedAt = clock.now();
    const nonce = randomNonce(random);
    writeSolicitation(network.begin(), nonce, network.rlocs, firstAddress(changed), peer.eid);
    network.send({ ip: path.to, port: CONTROL_PORT }, path.from);
  }
}
