import { networkInterfaces } from "node:os";
import { DgramAsPromised, type SocketAsPromised } from "dgram-as-promised";
import { formatIp, type Ip, parseIp } from "../../wire/ip.ts";

/** Room for a burst from every member at once. The kernel cuts it to net.core.rmem_max. */
export const SOCKET_BUFFER = 4 << 20;

/** The addresses of this machine's interfaces that are up. */
export function localAddresses(): { device: string; ip: Ip }[] {
  return Object.entries(networkInterfaces()).flatMap(([device, all = []]) =>
    all.map(({ address }) => ({ device, ip: peerIp(address) })),
  );
}

/**
 * A socket of the family of `ip` that never consults DNS. Listen for messages on its `.socket`, because the
 * wrapper's `recv()` loses those that arrive between calls.
 */
export function createUdpSocket(ip: Ip, reuseAddr = false): SocketAsPromised {
  const family = ip.length === 4 ? 4 : 6;
  return DgramAsPromised.createSocket({
    type: `udp${family}`,
    reuseAddr,
    lookup: (address, _options, found) => found(null, address, family),
  });
}

/** Parses a peer's address as Node reports it, dropping any IPv6 zone. */
export function peerIp(address: string): Ip {
  if (address.includes(":")) return parseIp(address.replace(/%.*/, ""));
  const ip = new Uint8Array(4);
  for (let i = 0, octet = 0; i < address.length; i++) {
    const code = address.charCodeAt(i);
    if (code === 0x2e) octet++;
    else ip[octet] = (ip[octet] ?? 0) * 10 + code - 0x30;
  }
  return ip;
}

/**
 * How `node:dgram` names an interface for a multicast group of this family. Throws if the interface is down,
 * or has no address of the family.
 */
export function interfaceAddress(device: string, group: Ip): string {
  const family = group.length === 4 ? "IPv4" : "IPv6";
  const own = networkInterfaces()[device]?.find((address) => address.family === family);
  if (!own) throw new Error(`this machine has no interface ${device} that is up with an ${family} address`);
  return family === "IPv4" ? own.address : `::%${device}`;
}

/** `device` is the zone of an IPv6 address that needs one. */
export async function bindUdp(
  socket: SocketAsPromised,
  ip: Ip,
  port: number,
  device?: string,
): Promise<number> {
  try {
    return (await socket.bind(port, device && ip.length === 16 ? `${formatIp(ip)}%${device}` : formatIp(ip)))
      .port;
  } catch (error) {
    socket.socket.close();
    throw error;
  }
}

/** The address that this machine would send to `peer` from. Nothing is sent. */
export async function sourceAddressFor(peer: Ip): Promise<Ip> {
  const { socket } = createUdpSocket(peer);
  try {
    await new Promise<void>((resolve, reject) => {
      socket.once("error", reject).once("connect", resolve).connect(9, formatIp(peer));
    });
    return peerIp(socket.address().address);
  } finally {
    socket.close();
  }
}
