/** Readers for single values, shared by the file and the command line. Each throws a `TextError`. */

import { byteAt } from "../wire/bytes.ts";
import { type Eid, groupEid, isIpEid, isRange } from "../wire/eid.ts";
import { formatEid, parseEid } from "../wire/eid-text.ts";
import { formatIp, type Ip, isMulticast, isUnicast, parseIp, TextError } from "../wire/ip.ts";

export const MAX_MODULUS = 4096;

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = /^\+?\d+([_,]\d{3})*$/.test(text.trim()) ? Number(text.replace(/[_,]/g, "")) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new TextError(`"${text}" is not allowed here; write a whole number from ${min} to ${max}`);
  };
}

export function boolean(text: string): boolean {
  if (/^(true|yes|on)$/i.test(text.trim())) return true;
  if (/^(false|no|off)$/i.test(text.trim())) return false;
  throw new TextError(`"${text}" is not allowed here; write true or false`);
}

export function choice<const T extends string>(choices: readonly T[]): (text: string) => T {
  return (text) => {
    const chosen = choices.find((each) => each === text.trim().toLowerCase());
    if (chosen) return chosen;
    throw new TextError(`"${text}" is not allowed here; write one of: ${choices.join(", ")}`);
  };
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
  if (ip[0] === 0xfe && ip.length === 16 && byteAt(ip, 1) >> 6 === 2) {
    throw new TextError(`${formatIp(ip)} is link-local; write a routable address`);
  }
  return ip;
}

/** A group's address, with an optional instance-ID, as its (*,G) EID. */
export function group(text: string): Eid {
  const eid = parseEid(text);
  if (isIpEid(eid) && isMulticast(eid.bytes) && eid.length === eid.bytes.length * 8) return groupEid(eid);
  throw new TextError(`${text} is not one multicast address; write one like 233.252.1.1 or ff0e::1`);
}

export function domain(text: string): string {
  const name = text.trim().toLowerCase().replace(/\.$/, "");
  // Leaves room for the Name Index in front.
  if (name.length <= 247 && /^[\w-]{1,63}(\.[\w-]{1,63})*$/.test(name) && !/^[\d.]+$/.test(name)) return name;
  throw new TextError(`"${text}" is not a DNS name; write one like map-server.example.com`);
}

export function lookupLength(rangeText: string, lengthText: string): { range: Eid; length: number } {
  const range = parseEid(rangeText);
  if (!isRange(range))
    throw new TextError(`${formatEid(range)} has no lookup-length; write an address prefix`);
  return { range, length: integer(0, range.bytes.length * 8)(lengthText.trim().replace(/^\//, "")) };
}

/** Minutes. The top bit is left alone, since lispers.net reads it as "seconds". */
export const ttl = integer(1, 0x7fffffff);
export const hashMask = integer(1, 255);
