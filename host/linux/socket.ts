/** Linux sockets and their options. */
import type { Endpoint, Ip } from "../../wire/ip.ts";
import type { Libc } from "./libc.ts";

export const Domain = { ipv4: 2, ipv6: 10, netlink: 16, packet: 17 } as const;
export const SOCKADDR_SIZE = 28;

const [SOCK_DGRAM, SOCK_RAW] = [2, 3];
const CLOSE_ON_EXEC = 0x80000;
const NON_BLOCKING = 0x800;

/**
 * The firewall marks of the node's packets, by which its rules find them (uplinks.ts). They use none of the bits that
 * Kubernetes, Tailscale and mwan3 test.
 */
export const Mark = { ordinary: 0x41, fragmenting: 0x42 } as const;

export type Option = readonly [level: number, name: number];

export const SOCKET = {
  reuseAddress: [1, 2],
  sendBuffer: [1, 7],
  receiveBuffer: [1, 8],
  reusePort: [1, 15],
  forcedReceiveBuffer: [1, 33],
  mark: [1, 36],
  steering: [1, 51],
  udpZeroChecksum6: [17, 102],
  udpSegment: [17, 103],
  udpGro: [17, 104],
} as const satisfies Record<string, Option>;

const IPV4 = {
  tos: [0, 1],
  ttl: [0, 2],
  mtuDiscover: [0, 10],
  receiveTtl: [0, 12],
  receiveTos: [0, 13],
  mtu: [0, 14],
  multicastInterface: [0, 32],
  multicastTtl: [0, 33],
  join: [0, 35],
} as const satisfies Record<string, Option>;

const IPV6: Record<keyof typeof IPV4, Option> = {
  tos: [41, 67],
  ttl: [41, 52],
  mtuDiscover: [41, 23],
  receiveTtl: [41, 51],
  receiveTos: [41, 66],
  mtu: [41, 24],
  multicastInterface: [41, 17],
  multicastTtl: [41, 18],
  join: [41, 20],
};

/** The IP-level options for an address's family. */
export function optionsOf(ip: Ip): typeof IPV6 {
  return ip.length === 4 ? IPV4 : IPV6;
}

export function domainOf(ip: Ip): number {
  return ip.length === 4 ? Domain.ipv4 : Domain.ipv6;
}

/** Writes a `sockaddr_in` or `sockaddr_in6`, and returns its size. Its other fields must already be zero. */
export function writeSockaddr(bytes: Uint8Array, at: number, { ip, port }: Endpoint): number {
  const ipv4 = ip.length === 4;
  bytes[at] = domainOf(ip);
  bytes[at + 2] = port >> 8;
  bytes[at + 3] = port;
  // For IPv6 these four bytes are the flow label.
  for (let i = 0; i < 4; i++) bytes[at + 4 + i] = ipv4 ? (ip[i] ?? 0) : 0;
  if (!ipv4) bytes.set(ip, at + 8);
  return ipv4 ? 16 : SOCKADDR_SIZE;
}

export function integers(...values: number[]): Uint8Array {
  return new Uint8Array(Int32Array.from(values).buffer);
}

export class Socket {
  readonly descriptor: number;

  constructor(
    private readonly libc: Libc,
    domain: number,
    kind: { readonly blocking?: boolean; readonly protocol?: number } = {},
  ) {
    const type =
      (domain === Domain.packet ? SOCK_RAW : SOCK_DGRAM) | CLOSE_ON_EXEC | (kind.blocking ? 0 : NON_BLOCKING);
    this.descriptor = libc.check("socket", libc.socket(domain, type, kind.protocol ?? 0));
  }

  /** Makes a socket, and closes it again if `setUp` throws. */
  static open(libc: Libc, ip: Ip, setUp: (socket: Socket) => void): Socket {
    const socket = new Socket(libc, domainOf(ip));
    try {
      setUp(socket);
      return socket;
    } catch (error) {
      socket.close();
      throw error;
    }
  }

  /** Returns whether the kernel has the option. */
  trySet([level, name]: Option, value: number | Uint8Array): boolean {
    const bytes = typeof value === "number" ? integers(value) : value;
    return this.libc.setsockopt(this.descriptor, level, name, bytes, bytes.length) === 0;
  }

  set(option: Option, value: number | Uint8Array): void {
    this.libc.check("setsockopt", this.trySet(option, value) ? 0 : -1);
  }

  get([level, name]: Option): number | undefined {
    const value = new Int32Array(1);
    return this.libc.getsockopt(this.descriptor, level, name, value, Uint32Array.of(4)) === 0
      ? value[0]
      : undefined;
  }

  /** `zone` is the interface of an IPv6 address that needs one. */
  bind(endpoint: Endpoint, zone = 0): void {
    const address = new Uint8Array(SOCKADDR_SIZE);
    const size = writeSockaddr(address, 0, endpoint);
    address.set(integers(zone), 24);
    this.libc.check("bind", this.libc.bind(this.descriptor, address, size));
  }

  /** Returns whether there is a route. Nothing is sent. */
  connect(endpoint: Endpoint): boolean {
    const address = new Uint8Array(SOCKADDR_SIZE);
    return this.libc.connect(this.descriptor, address, writeSockaddr(address, 0, endpoint)) === 0;
  }

  close(): void {
    this.libc.close(this.descriptor);
  }
}
