import { sameBytes } from "../../wire/bytes.ts";
import { DATA_PORT, type Ip } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import { SOCKET_BUFFER } from "../system/udp-socket.ts";
import type { Outer, SendFailure } from "../tunnels.ts";
import type { Libc, Pinned } from "./libc.ts";
import { Messages } from "./messages.ts";
import { Mark, optionsOf, SOCKET, Socket } from "./socket.ts";

/**
 * How many source ports each RLOC spreads its flows over. Each port has a UDP socket, because a raw socket
 * would need CAP_NET_RAW and could not use GSO.
 */
const PORTS = 64;
/** The kernel's limit for UDP GSO. */
const MAX_SEGMENTS = 64;
const MtuDiscovery = { fragment: 0, refuse: 2 } as const;

interface Source {
  readonly address: Ip;
  /**
   * Indexed by flow hash, from 0 to `PORTS` - 1. The one at `PORTS` is for packets that may be fragmented.
   */
  readonly sockets: (Socket | undefined)[];
}

/** Sends encapsulated packets from the RLOCs. */
export class DataSender {
  private sources: Source[] = [];
  private readonly messages: Messages;
  readonly outbox: Pinned;
  private segmentation = true;

  constructor(private readonly libc: Libc) {
    this.messages = new Messages(libc, MAX_SEGMENTS);
    this.outbox = libc.pin(2 * 65_536);
  }

  send(outer: Outer, size: number, end: number): SendFailure | undefined {
    try {
      this.transmit(this.socketFor(outer), outer, size, end);
      return undefined;
    } catch (error) {
      const code = errorCode(error);
      return code === "EMSGSIZE"
        ? { kind: "path-mtu" }
        : { kind: "failed", cause: code ?? errorMessage(error) };
    }
  }

  /** Sends from these RLOCs from now on, and closes the sockets of all others. */
  useSources(rlocs: readonly Ip[]): void {
    const former = this.sources;
    this.sources = rlocs.map(
      (address) => former.find((each) => sameBytes(each.address, address)) ?? { address, sockets: [] },
    );
    for (const source of former)
      if (!this.sources.includes(source)) for (const socket of source.sockets) socket?.close();
  }

  pathMtu(from: Ip, to: Ip): number | undefined {
    try {
      const socket = this.open(this.sourceOf(from), MtuDiscovery.refuse);
      const mtu = socket.connect({ ip: to, port: DATA_PORT }) ? socket.get(optionsOf(to).mtu) : undefined;
      socket.close();
      return mtu;
    } catch {
      // The RLOC is gone from its interface, which sending will report.
      return undefined;
    }
  }

  close(): void {
    this.useSources([]);
  }

  /** The outbox holds datagrams of `size` bytes up to `end`; the last may be shorter. */
  private transmit(socket: Socket, outer: Outer, size: number, end: number): void {
    const { libc, messages } = this;
    if (end > size && this.segmentation && !outer.mayFragment) {
      this.prepare(0, outer, 0, end);
      messages.addControl(0, SOCKET.udpSegment, size, 2);
      if (messages.send(socket.descriptor, 0, 1) > 0) return;
      // EIO means that the device cannot checksum the segments, so stop using GSO. Any other error will occur
      // again below, where it is reported.
      if (libc.errno() === "EIO") this.segmentation = false;
    }
    const count = Math.ceil(end / size);
    for (let index = 0; index < count; index++)
      this.prepare(index, outer, index * size, Math.min(size, end - index * size));
    for (let sent = 0; sent < count; )
      sent += libc.check("sendmmsg", messages.send(socket.descriptor, sent, count - sent));
  }

  private prepare(index: number, { to, ttl, tos }: Outer, offset: number, size: number): void {
    const { messages } = this;
    messages.setPeer(index, { ip: to, port: DATA_PORT });
    messages.setData(index, this.outbox.address + offset, size);
    messages.addControl(index, optionsOf(to).ttl, Math.max(ttl, 1), 4);
    messages.addControl(index, optionsOf(to).tos, tos, 4);
  }

  private sourceOf(from: Ip): Source {
    const source = this.sources.find(({ address }) => sameBytes(address, from));
    if (!source) throw new Error("the source is not an RLOC");
    return source;
  }

  private socketFor({ from, flow, mayFragment }: Outer): Socket {
    const source = this.sourceOf(from);
    const index = mayFragment ? PORTS : (flow >>> 8) % PORTS;
    source.sockets[index] ??= this.open(source, mayFragment ? MtuDiscovery.fragment : MtuDiscovery.refuse);
    return source.sockets[index];
  }

  private open({ address }: Source, discovery: number): Socket {
    return Socket.open(this.libc, address, (socket) => {
      socket.set(optionsOf(address).mtuDiscover, discovery);
      socket.trySet(
        SOCKET.mark,
        discovery === MtuDiscovery.fragment && address.length === 16 ? Mark.fragmenting : Mark.ordinary,
      );
      socket.trySet(SOCKET.sendBuffer, SOCKET_BUFFER);
      // Nothing reads from it.
      socket.trySet(SOCKET.receiveBuffer, 0);
      socket.bind({ ip: address, port: 0 });
      // A kernel without GSO would ignore the segment size and send one huge datagram, so test for it.
      this.segmentation &&= socket.get(SOCKET.udpSegment) !== undefined;
    });
  }
}
