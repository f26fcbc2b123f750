/** Messages and the checks on their answers, laid out from RFC 9301 and not with the node's own codec. */
import { createCipheriv, createHmac, hkdfSync } from "node:crypto";
import { KEY } from "../test/support/peer.ts";
import { parseIp } from "../wire/ip.ts";
import type { Script } from "./generator.ts";
import { CLIENT } from "./lab.ts";
import { type Prefix, scramble, type Table, withHostBits } from "./tables.ts";

const CLIENT_BYTES = parseIp(CLIENT);
const PORT = [0x10, 0xf6];

const u16 = (value: number): number[] => [(value >> 8) & 0xff, value & 0xff];
const u32 = (value: number): number[] => [...u16(value >>> 16), ...u16(value)];
const address = (bytes: Uint8Array): number[] => [0, bytes.length === 4 ? 1 : 2, ...bytes];
const locatorOf = (index: number): number[] => [0, 1, ...u32(0xc6120000 + (scramble(index) & 0x1ffff))];

function checksum(bytes: readonly number[]): number[] {
  const total = bytes.reduce((sum, byte, index) => sum + (index & 1 ? byte : byte << 8), 0);
  return u16(0xffff - (total % 0xffff));
}

function recordOf({ bytes, length }: Prefix, index: number, ttl: number): number[] {
  return [
    ...u32(ttl),
    1,
    length,
    0x10,
    0,
    0,
    0,
    ...address(bytes),
    1,
    100,
    255,
    0,
    0,
    5,
    ...locatorOf(index),
  ];
}

export interface Registering {
  readonly hash: "sha1" | "sha256";
  readonly perMessage: number;
  /** Seconds, in the form of lispers.net, after which the registrations are to expire. */
  readonly lifetime?: number;
}

export function registrations(table: Table, { hash, perMessage, lifetime }: Registering): Script {
  const macLength = hash === "sha1" ? 20 : 32;
  const mac = (message: Buffer): Buffer =>
    createHmac(hash, KEY)
      .update(Buffer.from(message).fill(0, 16, 16 + macLength))
      .digest();
  const messages = Array.from({ length: table.size / perMessage }, (_, nonce) => {
    const head = [
      0x38,
      0,
      lifetime ? 9 : 1,
      perMessage,
      ...u32(0),
      ...u32(nonce),
      0,
      hash === "sha1" ? 1 : 2,
    ];
    const records = Array.from({ length: perMessage }, (_, n) => nonce * perMessage + n).flatMap((index) =>
      recordOf(table.prefix(index), index, lifetime ? 0x80000000 + lifetime : 10),
    );
    const message = Buffer.from([...head, ...u16(macLength), ...Array(macLength).fill(0), ...records]);
    message.set(mac(message), 16);
    return message;
  });
  return {
    messages,
    isRight: (nonce, notify) =>
      notify[0] === 0x40 &&
      notify.length === messages[nonce]?.length &&
      mac(notify).equals(notify.subarray(16, 16 + macLength)),
  };
}

function encapsulatedRequest(eid: Buffer, nonce: number): Buffer {
  const request = [
    0x10,
    0,
    0,
    1,
    ...u32(0),
    ...u32(nonce),
    0,
    0,
    ...address(CLIENT_BYTES),
    0,
    eid.length * 8,
    ...address(eid),
  ];
  const size = u16(8 + request.length);
  const ends = [...(eid.length === 4 ? CLIENT_BYTES : parseIp("2001:db8::1")), ...eid];
  const udp = [...PORT, ...PORT, ...size];
  const ipv4 = [0x45, 0, ...u16(28 + request.length), 0, 0, 0, 0, 64, 17];
  const header =
    eid.length === 4 ? [...ipv4, ...checksum([...ipv4, ...ends])] : [0x60, 0, 0, 0, ...size, 17, 64];
  const sum = checksum([...ends, 0, 17, ...size, ...udp, ...request]);
  return Buffer.from([0x80, 0, 0, 0, ...header, ...ends, ...udp, ...sum, ...request]);
}

/** Map-Requests for random addresses in random prefixes. */
export function lookups(table: Table, count: number): Script {
  const indexOf = (nonce: number): number => scramble(nonce + 1) % table.size;
  return {
    messages: Array.from({ length: count }, (_, nonce) =>
      encapsulatedRequest(withHostBits(table.prefix(indexOf(nonce)), nonce), nonce),
    ),
    isRight(nonce, reply) {
      const { bytes, length } = table.prefix(indexOf(nonce));
      const rest = Buffer.from([...address(bytes), 1, 100, 255, 0, 0, 1, ...locatorOf(indexOf(nonce))]);
      // Servers differ in the A and L bits of a proxy reply.
      reply[reply.length - 7] = (reply.at(-7) ?? 0) & 1;
      return (
        reply[0] === 0x20 &&
        reply[3] === 1 &&
        reply[16] === 1 &&
        reply[17] === length &&
        rest.equals(reply.subarray(22))
      );
    },
  };
}

/** The first `count` of the same requests under LISP-SEC (RFC 9303). */
export function protectedLookups({ messages, isRight }: Script, count: number, secret: string): Script {
  const kdf = (material: Buffer): Buffer => Buffer.from(hkdfSync("sha256", material, "", "", 16));
  const otkOf = (nonce: number): Buffer => Buffer.from([...u32(nonce), ...Array(12).fill(7)]);
  const protect = (ecm: Buffer, nonce: number): Buffer => {
    const key = kdf(Buffer.from([...u32(0), ...u32(nonce), ...Buffer.from(`OTK-Key-Wrap${secret}`)]));
    const wrapped = createCipheriv("id-aes128-wrap", key, Buffer.alloc(8, 0xa6)).update(otkOf(nonce));
    return Buffer.from([0x88, 0, 0, 0, 1, 0, 0, 2, 0, 28, 0, 2, ...wrapped, 0, 4, 0, 2, ...ecm.subarray(4)]);
  };
  return {
    messages: messages.slice(0, count).map(protect),
    isRight(nonce, reply) {
      const hmac = createHmac("sha256", kdf(otkOf(nonce))).update(
        Buffer.from(reply).fill(0, reply.length - 16),
      );
      // The Authentication Data about one IPv4 prefix takes 56 bytes.
      const plain = Buffer.from(reply.subarray(0, -56)).fill(0x20, 0, 1);
      return hmac.digest().subarray(0, 16).equals(reply.subarray(-16)) && isRight(nonce, plain);
    },
  };
}

/** The same requests, for a server that sends each straight back. */
export function echoes({ messages }: Script): Script {
  return { messages, nonceAt: 36, isRight: (nonce, echo) => messages[nonce]?.equals(echo) ?? false };
}
