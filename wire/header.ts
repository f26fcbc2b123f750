/**
 * The parts that control messages share. Every message but the ECM starts with:
 *
 *   bits    4                    20                      8           64
 *        | Type | flags, which depend on the type | Record Count | Nonce |
 *
 * A message with the I bit ends with:
 *
 *   bytes    16        8
 *        | xTR-ID | Site-ID |
 */
import type { Reader, Writer } from "./bytes.ts";

/** RFC 9301 §5.1. */
export const Type = {
  mapRequest: 1,
  mapReply: 2,
  mapRegister: 3,
  mapNotify: 4,
  mapNotifyAck: 5,
  ecm: 8,
} as const;

/** A 64-bit nonce in two halves, so that handling a request needs no BigInt, which is slow. */
export interface Nonce {
  readonly high: number;
  readonly low: number;
}

export function randomNonce(random: { u32(): number }): Nonce {
  return { high: random.u32(), low: random.u32() };
}

export function readNonce(reader: Reader): Nonce {
  return { high: reader.u32(), low: reader.u32() };
}

/** The first twelve bytes of every control message but the ECM. */
export function writeHeader(writer: Writer, type: number, flags: number, count: number, nonce: Nonce): void {
  writer.u32((type << 28) | flags | count);
  writer.u32(nonce.high);
  writer.u32(nonce.low);
}

/** Sixteen hex digits, which sort as the nonces do. */
export function formatNonce({ high, low }: Nonce): string {
  return high.toString(16).padStart(8, "0") + low.toString(16).padStart(8, "0");
}

export function sameNonce(a: Nonce, b: Nonce): boolean {
  return a.high === b.high && a.low === b.low;
}

export function parseNonce(text: string): Nonce {
  return { high: Number.parseInt(text.slice(0, 8), 16), low: Number.parseInt(text.slice(8, 16), 16) };
}

/** `to` minus `from`. A very large difference is rounded, but its sign is always right. */
export function nonceDistance(from: Nonce, to: Nonce): number {
  return (to.high - from.high) * 2 ** 32 + (to.low - from.low);
}

export function nextNonce({ high, low }: Nonce): Nonce {
  return low === 0xffffffff ? { high: (high + 1) >>> 0, low: 0 } : { high, low: low + 1 };
}

/** The xTR-ID and Site-ID, which end a message that has the I bit set. */
export interface Identity {
  readonly xtrId: Uint8Array;
  readonly siteId: Uint8Array;
}

export const XTR_ID_SIZE = 16;
export const SITE_ID_SIZE = 8;
export const IDENTITY_SIZE = XTR_ID_SIZE + SITE_ID_SIZE;

export function readIdentity(reader: Reader): Identity {
  return { xtrId: reader.bytes(XTR_ID_SIZE), siteId: reader.bytes(SITE_ID_SIZE) };
}

export function writeIdentity(writer: Writer, identity: Identity | undefined): void {
  if (!identity) return;
  writer.bytes(identity.xtrId);
  writer.bytes(identity.siteId);
}
