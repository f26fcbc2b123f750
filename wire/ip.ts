import { Address4, Address6 } from "ip-address";
import { byteAt, sameBytes } from "./bytes.ts";

/** An IPv4 address in 4 bytes or an IPv6 address in 16. */
export type Ip = Uint8Array;

export interface Endpoint {
  readonly ip: Ip;
  readonly port: number;
}

export const DNS_PORT = 53;
export const DATA_PORT = 4341;
export const CONTROL_PORT = 4342;

/** Text from a user that is not valid. The message says what is wrong and how to correct it. */
export class TextError extends Error {
  /** @param meant what the author most likely meant, where that is clear */
  constructor(
    message: string,
    readonly meant?: string,
  ) {
    super(message);
  }
}

/** Escapes the characters that could control a terminal or break a log line. */
export function printable(text: string): string {
  return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
}

export function tryParseIp(text: string): Ip | undefined {
  // Refuse two forms that the library might take: an address with a mask or a zone, and a number with a
  // leading zero, which some tools read as octal.
  if (!/^[\da-f:.]+$/i.test(text) || /(^|[:.])0\d+\.|\.0\d/.test(text)) return undefined;
  if (Address4.isValid(text)) return Uint8Array.from(new Address4(text).toArray());
  if (!Address6.isValid(text)) return undefined;
  const groups = new Address6(text).canonicalForm().split(":");
  return Uint8Array.from(
    groups.flatMap((group) => [group.slice(0, 2), group.slice(2)]),
    (pair) => Number.parseInt(pair, 16),
  );
}

export function parseIp(text: string): Ip {
  const ip = tryParseIp(text.trim());
  if (ip) return ip;
  throw new TextError(`"${printable(text)}" is not an IP address; write one like 192.0.2.1 or 2001:db8::1`);
}

/** Reads `192.0.2.1`, `192.0.2.1:53`, `2001:db8::1` or `[2001:db8::1]:53`. */
export function parseEndpoint(text: string, defaultPort: number): Endpoint {
  const parts = /^\[(.+)\](?::(\d+))?$/.exec(text.trim()) ?? /^([^:]+):(\d+)$/.exec(text.trim());
  const port = Number(parts?.[2] ?? defaultPort);
  if (port < 1 || port > 0xffff) throw new TextError(`port ${port} is out of range; use 1 to 65535`);
  return { ip: parseIp(parts?.[1] ?? text), port };
}

/** IPv6 comes out as RFC 5952 §4 has it. */
export function formatIp(ip: Ip): string {
  return ip.length === 4 ? ip.join(".") : Address6.fromUnsignedByteArray([...ip]).correctForm();
}

export function formatEndpoint({ ip, port }: Endpoint): string {
  return ip.length === 4 ? `${formatIp(ip)}:${port}` : `[${formatIp(ip)}]:${port}`;
}

/** A cheap Map key. */
export function ipKey(ip: Ip): string {
  if (ip.length === 4) return String.fromCharCode(ip[0] ?? 0, ip[1] ?? 0, ip[2] ?? 0, ip[3] ?? 0);
  return Reflect.apply(String.fromCharCode, undefined, ip);
}

export function includesIp(list: readonly Ip[], ip: Ip): boolean {
  return list.some((other) => sameBytes(other, ip));
}

export function isMulticast(ip: Ip): boolean {
  return ip.length === 4 ? byteAt(ip, 0) >> 4 === 0xe : ip[0] === 0xff;
}

function zerosUpTo(ip: Ip, end: number): boolean {
  for (let i = 0; i < end; i++) if (ip[i] !== 0) return false;
  return true;
}

export function isLoopback(ip: Ip): boolean {
  return ip.length === 4 ? ip[0] === 127 : zerosUpTo(ip, 15) && ip[15] === 1;
}

/** Whether the address can name one router: not unspecified, multicast, broadcast or IPv4-mapped. */
export function isUnicast(ip: Ip): boolean {
  if (isMulticast(ip)) return false;
  if (ip.length === 4)
    return ip[0] !== 0 && (byteAt(ip, 0) & byteAt(ip, 1) & byteAt(ip, 2) & byteAt(ip, 3)) !== 0xff;
  return !zerosUpTo(ip, 16) && !(zerosUpTo(ip, 10) && ip[10] === 0xff && ip[11] === 0xff);
}

export function isLinkLocal(ip: Ip): boolean {
  return ip.length === 4 ? ip[0] === 169 && ip[1] === 254 : ip[0] === 0xfe && byteAt(ip, 1) >> 6 === 2;
}

/** Whether a router may forward a packet with this address: it is not for one host or one link alone. */
export function isBeyondLink(ip: Ip): boolean {
  if (!isMulticast(ip)) return isUnicast(ip) && !isLoopback(ip) && !isLinkLocal(ip);
  return ip.length === 4 ? ip[0] !== 224 || ip[1] !== 0 || ip[2] !== 0 : (byteAt(ip, 1) & 0xf) > 2;
}

/** The first address of each family, in the order given. */
export function onePerFamily(list: readonly Ip[]): Ip[] {
  return list.filter((ip, index) => list.findIndex((other) => other.length === ip.length) === index);
}

/** Checks a list of addresses that was read from disk. */
export function isAddressList(data: unknown): data is string[] {
  return Array.isArray(data) && data.every((item) => typeof item === "string" && tryParseIp(item));
}

/** Each address once, in the order of their first appearance. */
export function distinctIps(addresses: readonly Ip[]): Ip[] {
  return [...new Map(addresses.map((ip) => [ipKey(ip), ip])).values()];
}
