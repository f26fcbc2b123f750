import type { ClockAndRandom } from "./announcer.ts";
import { Announcer } from "./announcer.ts";
import type { Profile } from "./profile.ts";

/** How to send to one other node by unicast: over a connection, or in datagrams to an address. */
export interface PeerTransport {
  send(bytes: Uint8Array): void;
  /** Present for a stream, which is reliable. */
  close?(): void;
}

export interface EndpointOptions {
  readonly id: number;
  /** Sends to the whole link. Absent in unicast mode. */
  readonly multicast?: ((bytes: Uint8Array) => void) | undefined;
  /**
   * Unicast on this endpoint is secured, so node data that arrives by multicast is ignored (RFC 7787 §4.4).
   */
  readonly secure: boolean;
  /** In place of the profile's interval; 0 for no keep-alives. */
  readonly keepAlive?: number | undefined;
}

export interface Peer {
  readonly id: string;
  readonly endpoint: number;
  /** There are two if both nodes connect to each other at the same time. */
  readonly transports: Set<PeerTransport>;
  lastContact: number;
  /** Absent if the endpoint announces by multicast, which reaches this peer too. */
  announcer: Announcer | undefined;
}

export interface EndpointOwner {
  readonly timing: ClockAndRandom;
  readonly profile: Profile;
  readonly id: string;
  /** Sends the Network State over `transport`, or if that is absent, by multicast to the link. */
  announce(endpoint: Endpoint, transport?: PeerTransport): void;
  peersChanged(): void;
}

/** One endpoint's peers (RFC 7787 §4.5) and its transport mode (§4.2, §6.2). */
export class Endpoint {
  readonly peers = new Map<string, Peer>();
  readonly keepAlive: number;
  /** Present in Multicast+Unicast mode. */
  private announcer: Announcer | undefined;

  constructor(
    private readonly owner: EndpointOwner,
    readonly options: EndpointOptions,
    private readonly silent: boolean,
  ) {
    this.keepAlive = options.keepAlive ?? owner.profile.keepAlive.interval;
    this.chooseMode();
  }

  get mode(): "unicast" | "multicast+unicast" | "multicast-listen+unicast" {
    return this.announcer
      ? "multicast+unicast"
      : this.options.multicast
        ? "multicast-listen+unicast"
        : "unicast";
  }

  find(id: string, endpoint: number): Peer | undefined {
    return this.peers.get(`${id} ${endpoint}`);
  }

  /** On a dense link, only the node with the highest identifier is a peer. */
  wants(id: string): boolean {
    return (
      this.mode !== "multicast-listen+unicast" || [...this.peers.values()].every((peer) => peer.id <= id)
    );
  }

  /** Adds or updates the peer whose Node Endpoint TLV has arrived by unicast. */
  notePeer(id: string, endpoint: number, transport: PeerTransport): Peer | undefined {
    const known = this.find(id, endpoint);
    if (known) {
      // A peer that uses datagrams is reached only at the address from which it last sent.
      if (!transport.close) known.transports.clear();
      known.transports.add(transport);
    } else if (this.wants(id)) {
      const lastContact = this.owner.timing.clock.now();
      this.peers.set(`${id} ${endpoint}`, {
        id,
        endpoint,
        transports: new Set([transport]),
        lastContact,
        announcer: undefined,
      });
      this.chooseMode();
      this.owner.peersChanged();
    }
    return this.find(id, endpoint);
  }

  /** Removes the peers that `chosen` picks. */
  remove(chosen: (peer: Peer) => boolean): void {
    const leaving = [...this.peers.values()].filter(chosen);
    for (const peer of leaving) this.drop(peer);
    if (leaving.length === 0) return;
    this.chooseMode();
    this.owner.peersChanged();
  }

  hashChanged(): void {
    for (const { announcer } of [{ announcer: this.announcer }, ...this.peers.values()])
      announcer?.hashChanged();
  }

  heardSame(peer: Peer | undefined, multicast: boolean): void {
    (multicast ? this.announcer : peer?.announcer)?.heardSame();
  }

  stop(): void {
    this.announcer?.stop();
    for (const peer of [...this.peers.values()]) this.drop(peer);
  }

  private drop(peer: Peer): void {
    this.peers.delete(`${peer.id} ${peer.endpoint}`);
    peer.announcer?.stop();
    for (const transport of peer.transports) transport.close?.();
  }

  private chooseMode(): void {
    const { owner, keepAlive } = this;
    const announcerFor = (reliable: boolean, transmit: () => void): Announcer =>
      new Announcer(owner.timing, owner.profile, { reliable, keepAlive }, transmit);
    if (this.options.multicast && !this.silent) {
      const highest = [owner.id, ...[...this.peers.values()].map(({ id }) => id)].sort().at(-1);
      const listens = highest !== owner.id && (!this.announcer || this.peers.size > owner.profile.denseLimit);
      if (listens) {
        this.announcer?.stop();
        this.announcer = undefined;
        for (const peer of [...this.peers.values()]) if (peer.id !== highest) this.drop(peer);
      } else this.announcer ??= announcerFor(false, () => owner.announce(this));
    }
    for (const peer of this.peers.values()) {
      const latest = (): PeerTransport | undefined => [...peer.transports].at(-1);
      if (this.announcer) peer.announcer?.stop();
      peer.announcer = this.announcer
        ? undefined
        : (peer.announcer ?? announcerFor(Boolean(latest()?.close), () => owner.announce(this, latest())));
    }
  }
}
