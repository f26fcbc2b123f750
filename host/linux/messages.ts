import type { Endpoint } from "../../wire/ip.ts";
import { type Libc, type Pinned, setPointer } from "./libc.ts";
import { Domain, type Option, SOCKADDR_SIZE, writeSockaddr } from "./socket.ts";

/** Offsets in `struct mmsghdr`. */
const Field = {
  name: 0,
  nameSize: 8,
  vector: 16,
  vectors: 24,
  control: 32,
  controlSize: 40,
  size: 56,
} as const;
const HEADER_SIZE = 64;
/** What follows the headers for each message: an iovec, an address, and three control messages. */
const Extra = { vector: 0, name: 16, control: 48 } as const;
const CMSG_HEADER_SIZE = 16;
const CMSG_SIZE = 24;
const CONTROL_SIZE = 3 * CMSG_SIZE;
const EXTRA_SIZE = Extra.control + CONTROL_SIZE;

/** The array of messages that `recvmmsg` and `sendmmsg` take. */
export class Messages {
  private readonly memory: Pinned;

  constructor(
    private readonly libc: Libc,
    readonly capacity: number,
  ) {
    this.memory = libc.pin(capacity * (HEADER_SIZE + EXTRA_SIZE));
    const { view, address } = this.memory;
    for (let index = 0; index < capacity; index++) {
      const header = index * HEADER_SIZE;
      setPointer(view, header + Field.name, address + this.extra(index) + Extra.name);
      setPointer(view, header + Field.vector, address + this.extra(index) + Extra.vector);
      setPointer(view, header + Field.control, address + this.extra(index) + Extra.control);
      view.setUint32(header + Field.vectors, 1, true);
    }
  }

  setData(index: number, address: number, size: number): void {
    const { view } = this.memory;
    setPointer(view, this.extra(index) + Extra.vector, address);
    view.setUint32(this.extra(index) + Extra.vector + 8, size, true);
  }

  /** Addresses a message to send, and clears its control messages. */
  setPeer(index: number, peer: Endpoint): void {
    const { view, bytes } = this.memory;
    view.setUint32(
      index * HEADER_SIZE + Field.nameSize,
      writeSockaddr(bytes, this.extra(index) + Extra.name, peer),
      true,
    );
    view.setUint32(index * HEADER_SIZE + Field.controlSize, 0, true);
  }

  addControl(index: number, [level, type]: Option, value: number, size: 2 | 4): void {
    const { view } = this.memory;
    const used = view.getUint32(index * HEADER_SIZE + Field.controlSize, true);
    const at = this.extra(index) + Extra.control + used;
    view.setUint32(at, CMSG_HEADER_SIZE + size, true);
    view.setUint32(at + 8, level, true);
    view.setUint32(at + 12, type, true);
    view.setUint32(at + CMSG_HEADER_SIZE, value, true);
    view.setUint32(index * HEADER_SIZE + Field.controlSize, used + CMSG_SIZE, true);
  }

  /** Returns how many were sent, from `first` on, or -1. */
  send(descriptor: number, first: number, count: number): number {
    return this.libc.sendmmsg(descriptor, this.memory.address + first * HEADER_SIZE, count, 0);
  }

  /**
   * Returns how many messages arrived, or -1. `used` is how many the last call filled: the kernel overwrote
   * their size fields, which must be reset.
   */
  receive(descriptor: number, used: number): number {
    const { view, address } = this.memory;
    for (let index = 0; index < used; index++) {
      view.setUint32(index * HEADER_SIZE + Field.nameSize, SOCKADDR_SIZE, true);
      view.setUint32(index * HEADER_SIZE + Field.controlSize, CONTROL_SIZE, true);
    }
    return this.libc.recvmmsg(descriptor, address, this.capacity, 0, null);
  }

  sizeOf(index: number): number {
    return this.memory.view.getUint32(index * HEADER_SIZE + Field.size, true);
  }

  /**
   * The address and port of a message's peer. It reuses `last` if that is the same, which saves allocating
   * two objects for each packet from a busy peer.
   */
  peerOf(index: number, last?: Endpoint): Endpoint {
    const { view, bytes } = this.memory;
    const name = this.extra(index) + Extra.name;
    const port = view.getUint16(name + 2);
    const ipv4 = bytes[name] === Domain.ipv4;
    const start = name + (ipv4 ? 4 : 8);
    const size = ipv4 ? 4 : 16;
    let same = last?.ip.length === size;
    for (let i = 0; same && i < size; i++) same = last?.ip[i] === bytes[start + i];
    if (same && last) return last.port === port ? last : { ip: last.ip, port };
    return { ip: bytes.slice(start, start + size), port };
  }

  /** The value of a control message that came with a datagram. */
  controlOf(index: number, [level, type]: Option): number | undefined {
    const { view } = this.memory;
    const start = this.extra(index) + Extra.control;
    const end = start + view.getUint32(index * HEADER_SIZE + Field.controlSize, true);
    for (let at = start; at < end; at += CMSG_SIZE) {
      if (view.getUint32(at + 8, true) !== level || view.getUint32(at + 12, true) !== type) continue;
      const oneByte = view.getUint32(at, true) === CMSG_HEADER_SIZE + 1;
      return oneByte ? view.getUint8(at + CMSG_HEADER_SIZE) : view.getUint32(at + CMSG_HEADER_SIZE, true);
    }
    return undefined;
  }

  private extra(index: number): number {
    return this.capacity * HEADER_SIZE + index * EXTRA_SIZE;
  }
}
