// The bytes here are worked out from the diagrams of RFC 9301, 9300, 8060 and 9735, not from the encoder.
import { createHmac, hkdfSync } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ipAddress, readAddress, writeAddress } from "../../wire/address.ts";
import { Key, signingWith, verify } from "../../wire/auth.ts";
import { Reader, WireError } from "../../wire/bytes.ts";
import { readDataHeader, writeDataHeader } from "../../wire/data-header.ts";
import { formatAddress } from "../../wire/describe.ts";
import { writeEncapsulatedRequest } from "../../wire/ecm.ts";
import { maskLengthOf, readEid, writeEid } from "../../wire/eid-codec.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag, writeAcknowledgement } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { decode, encode, identityOf, KEY, record, signed } from "../support/peer.ts";
import { hex, range, toHex } from "../support/tools.ts";

const nonce = { high: 0x81020304, low: 0xf5060708 };
const NONCE = "81020304 f5060708";
const V6 = "20010db8 00000000 00000000 00000001";
const RECORD = "0000000a 01 18 1000 0000 0001 0a010000  01 64 ff 00 0005 0001 c0000201";
const TRAILER = `${"07".repeat(16)} ${"00".repeat(8)}`;
const RECORDS = [record("10.1.0.0/24", "192.0.2.1")];
const REQUEST = `10000001 ${NONCE} 0000 0001 c0000201 00 20 0001 0a010009`;
const ECM = `80000000  4500 0038 0000 0000 4011 aeaa c0000201 0a010009  9c40 10f6 0024 2a20  ${REQUEST}`;

describe("EIDs", () => {
  test.each([
    ["10.1.0.0/24", 24, "0001 0a010000"],
    ["2001:db8::1/128", 128, `0002 ${V6}`],
    ["[7]10.1.0.0/24", 24, "4003 0000 02 20 000a 00000007 0001 0a010000"],
    ["[4294967295]2001:db8::1/128", 128, `4003 0000 02 20 0016 ffffffff 0002 ${V6}`],
    ["00:11:22:aa:bb:cc/48", 48, "0006 001122aabbcc"],
    ["'ietf'", 40, "0011 69657466 00"],
    [`'${"a".repeat(31)}'`, 0, `0011 ${"61".repeat(31)} 00`],
    [
      "(0.0.0.0/0, 233.252.1.1/32)",
      0,
      "4003 0000 09 00 0014 00000000 0000 00 20 0001 00000000 0001 e9fc0101",
    ],
    [
      "[9](10.1.0.0/24, 232.1.1.1/32)",
      24,
      "4003 0000 09 00 0014 00000009 0000 18 20 0001 0a010000 0001 e8010101",
    ],
    ["opaque(400300000300000a0000fde800010a010000)/24", 24, "4003 0000 03 00 000a 0000fde8 0001 0a010000"],
  ])("%s", (text, maskLength, bytes) => {
    const eid = readEid(new Reader(hex(bytes)), maskLength);
    expect(formatEid(eid)).toBe(text);
    expect(maskLengthOf(eid)).toBe(maskLength);
    expect(encode((writer) => writeEid(writer, eid))).toEqual(hex(bytes));
  });

  test.each([
    ["instance 0 in an LCAF", "4003 0000 02 00 000a 00000000 0001 0a010000", 24, "10.1.0.0/24"],
    ["a MAC address in an AFI-List", "4003 0000 01 00 0008 0006 001122aabbcc", 48, "00:11:22:aa:bb:cc/48"],
    ["a name with mask length 0", "0011 6100", 0, "'a'"],
    ["host bits", "0001 0a010007", 24, "10.1.0.0/24"],
    [
      "the padded Multicast Info of lispers.net",
      "4003 0000 09 00 0014 0000 000003e8 0000 00 20 0001 00000000 0001 e0010101",
      0,
      "[1000](0.0.0.0/0, 224.1.1.1/32)",
    ],
  ])("%s is understood", (_, bytes, maskLength, text) => {
    const reader = new Reader(hex(bytes));
    expect(formatEid(readEid(reader, maskLength))).toBe(text);
    expect(reader.remaining).toBe(0);
  });
});

test.each([
  ["rle(192.0.2.1, 2001:db8::1)", `4003 0000 0d 00 0020 00000080 0001 c0000201 00000080 0002 ${V6}`],
  ["rle(192.0.2.1 'x')", "4003 0000 0d 00 000e 00000080 0001 c0000201 0011 7800"],
  ["list(192.0.2.1, 'x', none)", "4003 0000 01 00 000c 0001 c0000201 0011 7800 0000"],
  ["lcaf-14(00027b7d0000)", "4003 aabb 0e 01 0006 0002 7b7d 0000"],
])("the locator %s is passed on whole", (text, bytes) => {
  const address = readAddress(new Reader(hex(bytes)));
  expect(formatAddress(address)).toBe(text);
  expect(encode((writer) => writeAddress(writer, address))).toEqual(hex(bytes));
});

test("Map-Request, with every optional part", () => {
  const bytes = hex(
    `1750 6101 ${NONCE} 0001 0a020001  0001 c0000201 0002 ${V6}  80 20 0001 0a010009 ${RECORD} ${TRAILER}`,
  );
  const { probe, smr, smrInvoked, localXtr, dontMapReply } = RequestFlag;
  const request = {
    type: "map-request",
    flags: probe | smr | smrInvoked | localXtr | dontMapReply,
    nonce,
    sourceEid: parseEid("10.2.0.1"),
    itrRlocs: ["192.0.2.1", "2001:db8::1"].map((text) => ipAddress(parseIp(text))),
    records: [{ eid: parseEid("10.1.0.9"), subscribe: true }],
    mapData: RECORDS[0],
    identity: identityOf(7),
  };
  expect(decode(bytes)).toEqual(request);
  expect(encode((writer) => writeMapRequest(writer, request))).toEqual(bytes);
});

test("Map-Reply", () => {
  const bytes = hex(`28000002 ${NONCE} ${RECORD} 0000000f 00 01 2000 0abc 0001 80000000`);
  const negative = record("128.0.0.0/1", [], { ttl: 15, action: 1, authoritative: false, version: 0xabc });
  const reply = { type: "map-reply", flags: 1 << 27, nonce, records: [...RECORDS, negative] };
  expect(decode(bytes)).toEqual(reply);
  expect(encode((writer) => writeMapReply(writer, reply))).toEqual(bytes);
});

test("ECM, with both inner checksums", () => {
  const { header, message } = decode(hex(ECM));
  expect(header).toMatchObject({
    sourcePort: 40000,
    destinationPort: 4342,
    destination: parseIp("10.1.0.9"),
  });
  expect(encode((writer) => writeEncapsulatedRequest(writer, message, 40000, parseIp("192.0.2.9")))).toEqual(
    hex(ECM),
  );
});

test.each([
  ["08000000 ffffff00", { iid: 0xffffff }],
  ["e0abcdef 80000003", { nonce: 0xabcdef, echoNonceRequest: true, locatorStatusBits: 0x80000003 }],
  ["58123456 00000705", { versions: { source: 0x123, destination: 0x456 }, iid: 7, locatorStatusBits: 5 }],
])("data header %s", (bytes, header) => {
  expect(readDataHeader(new Reader(hex(bytes)))).toEqual(header);
  expect(encode((writer) => writeDataHeader(writer, header))).toEqual(hex(bytes));
});

/** RFC 9301 §5.6, computed by OpenSSL. */
function authenticated(first, algorithm, length, salt, covered, uncovered = "") {
  const head = hex(`${first} ${NONCE} 05 0${algorithm} ${length.toString(16).padStart(4, "0")}`);
  const derived = () =>
    Buffer.from(hkdfSync("sha256", Buffer.concat([hex(NONCE), Buffer.from(KEY)]), salt, "", 32));
  const mac = createHmac(algorithm === 1 ? "sha1" : "sha256", algorithm === 3 ? derived() : KEY)
    .update(Buffer.concat([head, Buffer.alloc(length), hex(covered)]))
    .digest();
  return hex(toHex(head) + toHex(mac.subarray(0, length)) + covered + uncovered);
}

describe.each([
  [1, 20],
  [1, 12],
  [2, 32],
  [2, 16],
  [3, 16],
  [3, 32],
])("algorithm %i with a MAC of %i bytes", (algorithm, macLength) => {
  const key = new Key(5, KEY);
  const { proxyReply, useTtl, merge, wantMapNotify } = RegisterFlag;

  test.each(["whole", "records"])("covering %s: Map-Register, Map-Notify and Map-Notify-Ack", (coverage) => {
    const parts = coverage === "whole" ? [RECORD + TRAILER] : [RECORD, TRAILER];
    const expected = (first, name) =>
      authenticated(first, algorithm, macLength, `${name} Authentication`, ...parts);
    const register = expected("3a000d01", "Map-Register");
    const flags = proxyReply | useTtl | merge | wantMapNotify;
    const options = {
      keyId: 5,
      algorithm,
      form: { macLength, coverage },
      nonce,
      flags,
      identity: identityOf(7),
    };
    expect(signed("map-register", RECORDS, options)).toEqual(register);
    const signing = verify(decode(register), key);
    expect(signing).toEqual({ key, algorithm, macLength, coverage });
    const notify = encode((writer) => writeAcknowledgement(writer, decode(register), signing));
    expect(notify).toEqual(expected("48000001", "Map-Notify"));
    const ack = encode((writer) => writeAcknowledgement(writer, decode(notify), signing));
    expect(ack).toEqual(expected("58000001", "Map-Notify-Ack"));
  });

  test("no bit can change unnoticed", () => {
    const good = authenticated(
      "3a000d01",
      algorithm,
      macLength,
      "Map-Register Authentication",
      RECORD + TRAILER,
    );
    const accepted = range(good.length * 8).filter((bit) => {
      const bytes = good.with(bit >> 3, good[bit >> 3] ^ (1 << (bit & 7)));
      try {
        return verify(decode(bytes), key);
      } catch {
        return false;
      }
    });
    expect(accepted).toEqual([]);
  });
});

test("algorithms 1 and 2 are sent at full length, and 3 as its name says", () => {
  expect([1, 2, 3].map((algorithm) => signingWith(new Key(0, KEY), algorithm).macLength)).toEqual([
    20, 32, 16,
  ]);
});

test.each([0, 1, 8, 15])("a right MAC cut to %i bytes does not verify", (length) => {
  expect(verify(decode(authenticated("38000101", 2, length, "", RECORD)), new Key(5, KEY))).toBeUndefined();
});

describe("what is refused", () => {
  const nested = (depth) =>
    depth ? `4003 0000 0100 ${(depth * 8 - 6).toString(16).padStart(4, "0")} ${nested(depth - 1)}` : "0000";

  test.each([
    ["", /empty/],
    [`10000000 ${NONCE} 0000 0001 c0000201`, /no record/],
    [`10000001 ${NONCE} 0000 0001 c0000201 00 21 0001 0a010009`, /mask length 33/],
    [`10000001 ${NONCE} 0000 0063 c0000201`, /AFI\) 99/],
    [`10000001 ${NONCE} 0011 6161`, /no final NUL/],
    [`10000001 ${NONCE} ${nested(5)}`, /nested/],
    [`10000001 ${NONCE} 4003 0000 0220 000c 00000007 0001 0a010000 0000`, /longer than its address/],
    [`3a000101 ${NONCE} 00000000 ${RECORD}`, /I bit/],
    [`38000101 ${NONCE} 00000000 ${RECORD} 00`, /1 bytes follow/],
    [ECM.replace("2a20", "1234"), /checksum/],
    [ECM.replace("9c40 10f6 0024 2a20", "10f5 10f6 0024 0000"), /inner port 4341/],
    [ECM.replace("0000 4011", "2000 4011"), /not a whole UDP/],
    ["f0000000", /type 15/],
    [`10000001 ${NONCE} 0011 ${"61".repeat(300)} 00`, /more than 300 bytes/],
  ])("%s", (bytes, message) => {
    expect(() => decode(hex(bytes))).toThrow(message);
  });

  const samples = [
    ECM,
    REQUEST,
    `20000001 ${NONCE} ${RECORD}`,
    `3a000101 ${NONCE} 00000000 ${RECORD} ${TRAILER}`,
  ].map(hex);

  test("every truncation", () => {
    for (const sample of samples) {
      for (const length of range(sample.length))
        expect(() => decode(sample.subarray(0, length))).toThrow(WireError);
    }
  });

  test("a mutated message decodes or raises a WireError, and nothing else", () => {
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 6 });
    const property = fc.property(fc.constantFrom(...samples), changes, (sample, edits) => {
      const bytes = edits.reduce((each, [at, value]) => each.with(at % each.length, value), sample);
      try {
        return typeof decode(bytes).type === "string";
      } catch (error) {
        return error instanceof WireError;
      }
    });
    fc.assert(property, { seed: 9301, numRuns: 20_000 });
  });
});
