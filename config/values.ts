/** Readers for single values, shared by the file and the command line. Each throws a `TextError`. */

import type { PeerName } from "../decent/dns/peer-names.ts";
import type { GroupName } from "../decent/push/group.ts";
import { asGroup, type Eid, isRange } from "../wire/eid.ts";
import { formatEid, parseEid } from "../wire/eid-text.ts";
import {
  DNS_PORT,
  type Endpoint,
  formatIp,
  type Ip,
  isLinkLocal,
  isMulticast,
  isUnicast,
  parseEndpoint,
  parseIp,
  TextError,
  tryParseIp,
} from "../wire/ip.ts";

export { MAX_MODULUS } from "../decent/pull/hash.ts";

export function integer(min: number, max: number): ((text: string) => number) & { min: number; max: number } {
  const read = (text: string): number => {
    const value = /^\+?\d+([_,]\d{3})*$/.test(text.trim()) ? Number(text.replace(/[_,]/g, "")) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new TextError(`"${text}" is not allowed here; write a whole number from ${min} to ${max}`);
  };
  return Object.assign(read, { min, max });
}

export function boolean(text: string): boolean {
  if (/^(true|yes|on)$/i.test(text.trim())) return true;
  if (/^(false|no|off)$/i.test(text.trim())) return false;
  throw new TextError(`"${text}" is not allowed here; write true or false`);
}

export function choice<const T extends string>(
  choices: readonly T[],
): ((text: string) => T) & { choices: readonly T[] } {
  const read = (text: string): T => {
    const chosen = choices.find((each) => each === text.trim().toLowerCase());
    if (chosen) return chosen;
    throw new TextError(`"${text}" is not allowed here; write one of: ${choices.join(", ")}`);
  };
  return Object.assign(read, { choices });
}

const UNITS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Milliseconds. A bare number is seconds. */
export function duration(text: string): number {
  const [, amount, unit = "s"] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h)?$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Number(amount) * (UNITS[unit] ?? 0);
  if (value >= 100 && value <= 24 * 3_600_000) return value;
  throw new TextError(`"${text}" is not allowed here; write a time from 100ms to 24h, such as 30s or 2m`);
}

/** The address of one router. */
export function routerAddress(text: string): Ip {
  const ip = parseIp(text);
  if (!isUnicast(ip)) {
    throw new TextError(`${formatIp(ip)} does not name one router; write a router's own unicast address`);
  }
  if (ip.length === 16 && isLinkLocal(ip)) {
    throw new TextError(`${formatIp(ip)} is link-local; write a routable address`);
  }
  return ip;
}

/**
 * Whether the text is meant as an address, so that a mistyped one is not taken for a DNS name. No top-level domain
 * starts with a digit.
 */
function looksLikeAddress(text: string): boolean {
  return /[:/[]|^\s*[\d.]*\s*$|\.\d[^.]*$|^\s*(\d+\.){3}[^.]*$/.test(text);
}

export function addressOrInterface(text: string): Ip | string {
  // An interface may be called eth0.10.
  if (/[:/[]|^\s*\d+(\.|\s*$)/.test(text)) return routerAddress(text);
  if (/^\w[\w.@-]{0,14}$/.test(text.trim())) return text.trim();
  throw new TextError(`"${text}" is neither an address nor an interface; write one like 192.0.2.1 or wan0`);
}

/** Another router, by its address or by a DNS name. */
export function peerName(text: string): PeerName {
  return looksLikeAddress(text) ? routerAddress(text) : domain(text);
}

/** An address or a DNS name, with an optional port. */
export function namedEndpoint(text: string, defaultPort: number): Endpoint | { name: string; port: number } {
  const [, host = "", port] = /^([^:[]*)(?::(\d+))?$/.exec(text.trim()) ?? [];
  if (looksLikeAddress(host)) return parseEndpoint(text, defaultPort);
  return { name: domain(host), port: port ? integer(1, 0xffff)(port) : defaultPort };
}

/** A multicast address or a DNS name, with an optional instance-ID. */
export function group(text: string): GroupName {
  const [, instance = "", name = ""] = /^(\[\d+\])?\s*(.*)$/s.exec(text.trim()) ?? [];
  const { iid } = parseEid(`${instance}::`);
  if (/^[^:/]*[a-z][^:/]*$/i.test(name)) return { iid, name: domain(name) };
  const ip = tryParseIp(name);
  if (ip && isMulticast(ip)) return { iid, name: ip };
  throw new TextError(
    `${text} is not one multicast address; write one like 233.252.1.1 or ff0e::1, or a DNS name`,
  );
}

export function deviceName(text: string): string {
  if (/^\w[\w.@-]{0,14}$/.test(text) && !tryParseIp(text)) return text;
  throw new TextError(`"${text}" is not an interface's name; write one like eth0`);
}

export function domain(text: string): string {
  const name = text.trim().toLowerCase().replace(/\.$/, "");
  // Leaves room for the Name Index in front.
  if (name.length <= 247 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name) && !/^[\d.]+$/.test(name)) return name;
  throw new TextError(`"${text}" is not a DNS name; write one like map-server.example.com`);
}

export function lookupLength(rangeText: string, lengthText: string): { range: Eid; length: number } {
  const range = parseEid(rangeText);
  if (!isRange(asGroup(range)))
    throw new TextError(`${formatEid(range)} has no lookup-length; write a unicast prefix`);
  return { range, length: integer(0, range.bytes.length * 8)(lengthText.trim().replace(/^\//, "")) };
}

/** Minutes. The top bit must stay clear, since lispers.net takes it to mean that the TTL is in seconds. */
export const ttl = integer(1, 0x7fffffff);
export const hashMask = integer(1, 255);
export const count = integer(1, 1_000_000_000);

export function countOrOff(text: string): number {
  return /^(off|false)$/i.test(text) ? Number.POSITIVE_INFINITY : count(text);
}

/** The error does not repeat the text, since a user may have typed the secret here by mistake. */
export function keyId(text: string): number {
  if (/^\d{1,3}$/.test(text) && Number(text) <= 255) return Number(text);
  throw new TextError("this is not a key-id; write a whole number from 0 to 255");
}

export function dnsServer(text: string): Endpoint {
  const server = parseEndpoint(text, DNS_PORT);
  routerAddress(formatIp(server.ip));
  return server;
}

export function fingerprint(text: string): string {
  const digits = text.trim().replaceAll(":", "").toLowerCase();
  if (/^[\da-f]{64}$/.test(digits)) return digits;
  throw new TextError(
    'this is not a SHA-256 fingerprint; write its 64 hex digits, as "trust list" prints them',
  );
}
