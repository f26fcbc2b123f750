import { concatBytes } from "@noble/hashes/utils.js";
import { MAX_DATAGRAM, sameBytes, Writer } from "../../wire/bytes.ts";
import { CONTROL_PORT, DATA_PORT, type Endpoint, type Ip, ipKey, isMulticast } from "../../wire/ip.ts";
import { errorMessage } from "../errors.ts";
import type { BoundTransport, Datagram, Underlay } from "../host.ts";
import { SOCKET_BUFFER } from "../system/udp-socket.ts";
import type { Libc, Pinned } from "./libc.ts";
import { Messages } from "./messages.ts";
import { integers, Mark, optionsOf, SOCKET, Socket } from "./socket.ts";
import { steeringProgram } from "./steering.ts";

const BATCH = 64;
/** Smaller than `BATCH`, so that a peer can work on the first replies while the rest are being built. */
const SEND_BATCH = 16;
/**
 * The receive buffer for one datagram, which any datagram fits. The extra 192 bytes keep the slots from
 * competing for the same CPU cache sets. Pages that are never touched use no memory.
 */
const SLOT_SIZE = 65_536 + 192;
const SEND_ARENA = 4 * MAX_DATAGRAM;
/** Batches that one socket may take before timers and the other sockets get their turn. */
const BATCHES_PER_TURN = 8;

interface Bound {
  readonly endpoint: Endpoint;
  readonly socket: Socket;
  readonly unwatch: () => void;
}

/** The transport on Linux: `recvmmsg` and `sendmmsg`, a batch for each system call. */
export class BatchTransport implements BoundTransport {
  readonly name = "recvmmsg";
  private bound: Bound[] = [];
  private readonly groups = new Map<string, Underlay>();
  private readonly batchEnds: (() => void)[] = [];
  private receive: ((datagram: Datagram) => void) | undefined;
  private report: ((to: Endpoint, cause: string) => void) | undefined;

  private readonly inbox: Messages;
  private readonly slots: Pinned;
  private filled = BATCH;
  private lastPeer: Endpoint | undefined;
  private receiving = false;

  private readonly outbox: Messages;
  private readonly arena: Pinned;
  private readonly writer: Writer;
  private queued = 0;
  private queuedOn: Bound | undefined;
  private used = 0;

  constructor(private readonly libc: Libc) {
    this.inbox = new Messages(libc, BATCH);
    this.slots = libc.pin(BATCH * SLOT_SIZE);
    for (let index = 0; index < BATCH; index++)
      this.inbox.setData(index, this.slots.address + index * SLOT_SIZE, SLOT_SIZE);
    this.outbox = new Messages(libc, SEND_BATCH);
    this.arena = libc.pin(SEND_ARENA);
    this.writer = new Writer(this.arena.bytes);
  }

  async bind(endpoint: Endpoint): Promise<Endpoint> {
    if (endpoint.port === DATA_PORT) this.listen(endpoint, this.openData(endpoint));
    else for (const socket of this.openControl(endpoint)) this.listen(endpoint, socket);
    return endpoint;
  }

  async unbind(ip: Ip): Promise<void> {
    this.release(({ endpoint }) => sameBytes(endpoint.ip, ip));
  }

  join(group: Ip, underlay: Underlay): () => void {
    const endpoint = { ip: group, port: CONTROL_PORT };
    this.groups.set(ipKey(group), underlay);
    try {
      const device = this.indexOf(underlay);
      const socket = Socket.open(this.libc, group, (made) => {
        made.set(SOCKET.reuseAddress, 1);
        made.bind(endpoint, device);
        made.set(
          optionsOf(group).join,
          concatBytes(group, group.length === 4 ? integers(0, device) : integers(device)),
        );
      });
      this.listen(endpoint, socket);
    } catch (error) {
      this.report?.(endpoint, `cannot join on ${underlay.device}: ${errorMessage(error)}`);
    }
    return () => {
      this.groups.delete(ipKey(group));
      this.release((bound) => bound.endpoint === endpoint);
    };
  }

  begin(): Writer {
    if (this.used + MAX_DATAGRAM > SEND_ARENA) this.flush();
    if (this.queued === 0) this.used = 0;
    return this.writer.moveTo(this.used, this.used + MAX_DATAGRAM);
  }

  send(from: Endpoint, to: Endpoint): void {
    const bound = this.boundTo(from);
    if (!bound) {
      this.report?.(to, "the socket is closed");
      return;
    }
    const underlay = isMulticast(to.ip) ? this.groups.get(ipKey(to.ip)) : undefined;
    if (bound !== this.queuedOn || underlay) this.flush();
    if (underlay && !this.setMulticastOptions(bound.socket, to, underlay)) return;
    const { start, offset } = this.writer;
    this.queuedOn = bound;
    this.outbox.setPeer(this.queued, to);
    this.outbox.setData(this.queued++, this.arena.address + start, offset - start);
    this.used = offset;
    if (!this.receiving || this.queued === SEND_BATCH) this.flush();
  }

  onDatagram(receive: (datagram: Datagram) => void): void {
    this.receive = receive;
  }

  onSendError(report: (to: Endpoint, cause: string) => void): void {
    this.report = report;
  }

  onBatchEnd(flush: () => void): void {
    this.batchEnds.push(flush);
  }

  async close(): Promise<void> {
    this.release(() => true);
  }

  private boundTo(from: Endpoint): Bound | undefined {
    for (const bound of this.bound) {
      if (
        bound.endpoint.port === from.port &&
        (bound.endpoint.ip === from.ip || sameBytes(bound.endpoint.ip, from.ip))
      )
        return bound;
    }
    return undefined;
  }

  private indexOf({ device }: Underlay): number {
    const index = this.libc.interfaceIndex(device);
    if (index === 0) throw new Error(`this machine has no interface ${device}`);
    return index;
  }

  private setMulticastOptions(socket: Socket, to: Endpoint, underlay: Underlay): boolean {
    try {
      const device = this.indexOf(underlay);
      socket.set(optionsOf(to.ip).multicastInterface, to.ip.length === 4 ? integers(0, 0, device) : device);
      socket.set(optionsOf(to.ip).multicastTtl, underlay.ttl);
      return true;
    } catch (error) {
      this.report?.(to, errorMessage(error));
      return false;
    }
  }

  private openData(endpoint: Endpoint): Socket {
    const { receiveTtl, receiveTos } = optionsOf(endpoint.ip);
    return Socket.open(this.libc, endpoint.ip, (socket) => {
      socket.bind(endpoint);
      socket.set(receiveTtl, 1);
      socket.set(receiveTos, 1);
      socket.trySet(SOCKET.udpGro, 1);
      // RFC 9300 §5.3: an ETR must take a zero checksum, in IPv6 too.
      socket.trySet(SOCKET.udpZeroChecksum6, 1);
    });
  }

  /**
   * Opens two sockets on the control port, one for lookups and one for all else (see steering.ts). Opens a
   * single one if the kernel cannot steer datagrams between them.
   */
  private openControl(endpoint: Endpoint): Socket[] {
    const open = (shared: boolean): Socket =>
      Socket.open(this.libc, endpoint.ip, (socket) => {
        if (shared) socket.trySet(SOCKET.reusePort, 1);
        socket.bind(endpoint);
      });
    // With SO_REUSEPORT, binding would succeed even if another node had the port. So bind once without it,
    // which fails if the port is in use.
    open(false).close();
    const first = open(true);
    return first.trySet(SOCKET.steering, steeringProgram(this.libc)) ? [first, open(true)] : [first];
  }

  private listen(endpoint: Endpoint, socket: Socket): void {
    socket.trySet(SOCKET.mark, Mark.ordinary);
    socket.trySet(SOCKET.receiveBuffer, SOCKET_BUFFER);
    socket.trySet(SOCKET.sendBuffer, SOCKET_BUFFER);
    this.bound.push({
      endpoint,
      socket,
      unwatch: this.libc.watch(socket.descriptor, () => this.drain(socket, endpoint)),
    });
  }

  private drain(socket: Socket, to: Endpoint): void {
    for (let batch = 0; batch < BATCHES_PER_TURN; batch++) {
      const count = this.inbox.receive(socket.descriptor, this.filled);
      this.filled = Math.max(count, 0);
      if (count <= 0) return;
      this.receiving = true;
      for (let index = 0; index < count; index++) this.deliver(index, to);
      this.receiving = false;
      this.flush();
      for (const flush of this.batchEnds) flush();
    }
  }

  private deliver(index: number, to: Endpoint): void {
    const { inbox } = this;
    const buffer = this.slots.bytes;
    const from = inbox.peerOf(index, this.lastPeer);
    const first = index * SLOT_SIZE;
    const end = first + inbox.sizeOf(index);
    this.lastPeer = from;
    if (to.port !== DATA_PORT) {
      this.receive?.({ buffer, start: first, end, from, to });
      return;
    }
    const ttl = inbox.controlOf(index, optionsOf(to.ip).ttl);
    const tos = inbox.controlOf(index, optionsOf(to.ip).tos);
    // With GRO the kernel joins datagrams of one size and one flow.
    const step = inbox.controlOf(index, SOCKET.udpGro) || SLOT_SIZE;
    let start = first;
    do {
      this.receive?.({ buffer, start, end: Math.min(start + step, end), from, to, ttl, tos });
      start += step;
    } while (start < end);
  }

  private flush(): void {
    const { queued, queuedOn } = this;
    this.queued = 0;
    for (let done = 0; done < queued && queuedOn; ) {
      const sent = this.outbox.send(queuedOn.socket.descriptor, done, queued - done);
      if (sent <= 0) this.report?.(this.outbox.peerOf(done), this.libc.errno());
      done += Math.max(sent, 1);
    }
  }

  private release(chosen: (bound: Bound) => boolean): void {
    for (const { socket, unwatch } of this.bound.filter(chosen)) {
      unwatch();
      socket.close();
    }
    this.bound = this.bound.filter((bound) => !chosen(bound));
  }
}
