// The encoder, which reuses its buffers and hash states, against one that concatenates arrays and calls OpenSSL.
import { createHmac } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { Key, signingWith } from "../../wire/auth.ts";
import { Writer } from "../../wire/bytes.ts";
import { sum } from "../../wire/checksum.ts";
import { ipEid } from "../../wire/eid.ts";
import { writeSigned } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { decode, KEY } from "../support/peer.ts";

const u16 = (value) => [value >> 8, value & 0xff];
const u32 = (value) => [...u16(value >>> 16), ...u16(value & 0xffff)];
const afi = (bytes) => [0, bytes.length === 4 ? 1 : 2, ...bytes];

function naiveRecord({ eid, ttl, action, authoritative, version, locators }) {
  const plain = afi(eid.bytes);
  return [
    ...[...u32(ttl), locators.length, eid.length, action * 32 + authoritative * 16, 0, ...u16(version)],
    ...(eid.iid ? [0x40, 3, 0, 0, 2, 32, ...u16(plain.length + 4), ...u32(eid.iid), ...plain] : plain),
    ...locators.flatMap((each) => [
      ...[each.priority, each.weight, each.multicastPriority, each.multicastWeight],
      ...[0, each.local * 4 + each.probed * 2 + each.reachable, ...afi(each.address.bytes)],
    ]),
  ];
}

const word = fc.integer({ min: 0, max: 0xffffffff });
const ip = fc.constantFrom(4, 16).chain((size) => fc.uint8Array({ minLength: size, maxLength: size }));
const [byte, bit] = [fc.nat(255), fc.boolean()];
const locator = fc.record({
  address: ip.map(ipAddress),
  ...{ priority: byte, weight: byte, multicastPriority: byte, multicastWeight: byte },
  ...{ local: bit, probed: bit, reachable: bit },
});
const eid = fc
  .tuple(fc.oneof(fc.constant(0), word), ip, byte)
  .map(([iid, bytes, length]) => ipEid(iid, bytes, length % (bytes.length * 8 + 1)));
const records = fc.array(
  fc.record({
    eid,
    ttl: word,
    action: fc.nat(7),
    authoritative: bit,
    version: fc.nat(4095),
    locators: fc.array(locator),
  }),
);

test("Map-Replies and Map-Notifies equal their naive twins, anywhere in a used buffer", () => {
  const key = new Key(3, KEY);
  const writer = new Writer(new Uint8Array(20_000).fill(0xee));
  const hashes = fc.constantFrom([1, "sha1", 20], [2, "sha256", 32]);
  const property = fc.property(
    records,
    word,
    word,
    byte,
    hashes,
    (list, high, low, start, [algorithm, hash, size]) => {
      const message = { type: "map-notify", flags: 0, nonce: { high, low }, records: list };
      const [head, body] = [[0, 0, list.length, ...u32(high), ...u32(low)], list.flatMap(naiveRecord)];
      writeMapReply(writer.moveTo(start, 20_000), message);
      expect([...writer.toBytes()]).toEqual([0x20, ...head, ...body]);
      expect(decode(writer.toBytes()).records).toEqual(list);

      const notify = (mac) => Buffer.from([0x40, ...head, 3, algorithm, ...u16(size), ...mac, ...body]);
      writeSigned(writer.reset(), message, signingWith(key, algorithm));
      expect(Buffer.from(writer.toBytes())).toEqual(
        notify(
          createHmac(hash, KEY)
            .update(notify(Buffer.alloc(size)))
            .digest(),
        ),
      );
    },
  );
  fc.assert(property, { seed: 5, numRuns: 500 });
});

test("the checksum's sum equals its naive twin", () => {
  const property = fc.property(fc.uint8Array({ maxLength: 80, size: "max" }), fc.nat(3), (bytes, skip) => {
    const start = Math.min(skip, bytes.length);
    expect(sum(bytes, start, bytes.length)).toBe(
      bytes.slice(start).reduce((total, each, i) => total + each * (i % 2 ? 1 : 256), 0),
    );
  });
  fc.assert(property, { seed: 5 });
});
