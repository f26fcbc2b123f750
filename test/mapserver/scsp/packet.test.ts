// The bytes here are worked out from the diagrams of RFC 2334 and docs/internals/protocol.md, not from the encoder.

import { createHmac } from "node:crypto";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Authenticator } from "../../../mapserver/scsp/authentication.ts";
import { digestOf, readBody, writeBody } from "../../../mapserver/scsp/body.ts";
import { CacheKeys } from "../../../mapserver/scsp/cache-key.ts";
import { groupOf } from "../../../mapserver/scsp/link.ts";
import { readPacket, textOf, writePacket } from "../../../mapserver/scsp/packet.ts";
import { Session, sessionExtensionIn } from "../../../mapserver/scsp/session.ts";
import { parseOwner } from "../../../store/owner.ts";
import { Key } from "../../../wire/auth.ts";
import { Reader, WireError } from "../../../wire/bytes.ts";
import { parseEid } from "../../../wire/eid-text.ts";
import { parseIp } from "../../../wire/ip.ts";
import { encode, record } from "../../support/peer.ts";
import { withChecksum } from "../../support/scsp.ts";
import { hex, range, toHex } from "../../support/tools.ts";

const common = (flags, count) => `10f6 0021  0000 ${flags}  02 02 ${count}  aaaa bbbb`;
const COMMON = {
  protocol: 4342,
  serverGroup: 33,
  flags: 0,
  sender: "\xaa\xaa",
  receivers: ["\xbb\xbb"],
  records: [],
  extensions: [],
};
const CSAS = "0001 0011  03 02 0000  80000001  6b6579 cccc";
const SUMMARY = { key: "key", originator: "\xcc\xcc", sequence: -0x7fffffff, hops: 1, isNull: false };
const HELLO = { type: 5, serverGroup: 32, hello: { interval: 1, deadFactor: 8, family: 1 } };

const VECTORS = [
  [
    "a Hello that has heard no one",
    "01 05 001e 4112 0000  0001 0008 0000 0001  10f6 0020 0000 0000 02 00 0000 aaaa",
    { ...HELLO, receivers: [] },
  ],
  [
    "a Hello that has heard three, of odd length",
    "01 05 0025 d97c 0000  0001 0008 0000 0001  10f6 0020 0000 0000 02 02 0002 aaaa bbbb  02 cccc  01 dd",
    { ...HELLO, receivers: ["\xbb\xbb", "\xcc\xcc", "\xdd"] },
  ],
  [
    "a CA with M, I and O",
    `01 01 001c a55b 0000  00000007 ${common("e000", "0000")}`,
    { type: 1, caSequence: 7, flags: 0xe000 },
  ],
  [
    "a slave's CA",
    `01 01 002d 3101 0000  00000008 ${common("2000", "0001")} ${CSAS}`,
    { type: 1, caSequence: 8, flags: 0x2000, records: [SUMMARY] },
  ],
  [
    "a CSU Request with a record and a null record",
    `01 02 003d 16ad 0000 ${common("0000", "0002")}  0400 0014 03 02 0000 7ffffffe 6b6579 cccc 010203  0001 0011 03 02 8000 ffffffff 6b6579 cccc`,
    {
      type: 2,
      records: [
        { ...SUMMARY, hops: 1024, sequence: 0x7ffffffe, body: hex("010203") },
        { ...SUMMARY, sequence: -1, isNull: true },
      ],
    },
  ],
  ["a CSU Reply", `01 03 0029 510b 0000 ${common("0000", "0001")} ${CSAS}`, { type: 3, records: [SUMMARY] }],
  ["a CSUS", `01 04 0029 510a 0000 ${common("0000", "0001")} ${CSAS}`, { type: 4, records: [SUMMARY] }],
  [
    "two vendors' extensions",
    `01 03 002c dfe0 0018 ${common("0000", "0000")}  0002 0004 00005e ff  0002 0004 024c44 01  0000 0000`,
    {
      type: 3,
      extensions: [
        { type: 2, value: hex("00005eff") },
        { type: 2, value: hex("024c4401") },
      ],
    },
  ],
];

test.each(VECTORS)("%s", (_, bytes, fields) => {
  const packet = { ...COMMON, ...fields };
  expect(readPacket(hex(bytes))).toEqual(packet);
  expect(toHex(encode((writer) => writePacket(writer, packet)))).toBe(toHex(hex(bytes)));
});

describe.each([
  ["hmac-md5", "md5", "0034", "0014 00000105", 16],
  ["hmac-sha-256", "sha256", "0044", "0024 00000205", 32],
])("the Authentication Extension with %s", (algorithm, hash, size, head, macSize) => {
  const layout = (mac) =>
    hex(`01 03 ${size} 0000 0018 ${common("0000", "0000")}  0001 ${head} ${mac}  0000 0000`);
  const bytes = withChecksum(
    layout(
      createHmac(hash, "secret")
        .update(layout("00".repeat(macSize)))
        .digest("hex"),
    ),
  );
  const authenticator = new Authenticator([new Key(5, "secret")], algorithm);
  const check = (packet, by = authenticator) => by.check(readPacket(packet), packet)?.reason;

  test("is what OpenSSL computes", () => {
    expect(encode((writer) => authenticator.write(writer, { ...COMMON, type: 3 }))).toEqual(bytes);
    expect(check(bytes)).toBeUndefined();
    expect(
      check(bytes, new Authenticator([new Key(1, "other"), new Key(5, "secret")], algorithm)),
    ).toBeUndefined();
  });

  test("is required, and covers the packet", () => {
    expect(check(hex(VECTORS[5][1]))).toBe("algorithm-refused");
    expect(check(bytes, new Authenticator([new Key(4, "secret")], algorithm))).toBe("unknown-key-id");
    for (const at of [...range(8, 8), ...range(4, 20), ...range(macSize, 32)])
      expect(check(withChecksum(bytes.with(at, bytes[at] ^ 1))), `byte ${at}`).toBe("bad-mac");
  });
});

test.each([
  ["a wrong checksum", hex(VECTORS[5][1]).with(20, 0), /checksum/],
  ["another version", withChecksum(hex(VECTORS[5][1]).with(0, 2)), /version 2/],
  ["a wrong size", withChecksum(hex(VECTORS[5][1]).with(3, 0x28)), /says 40/],
  ["the reserved sequence number", withChecksum(hex(VECTORS[5][1]).with(35, 0)), /reserved/],
  ["one vendor twice", withChecksum(hex(VECTORS[7][1].replace("024c44", "00005e"))), /twice/],
])("%s is refused", (_, bytes, message) => {
  expect(() => readPacket(bytes)).toThrow(message);
});

test("a mutated packet decodes or raises a WireError, and nothing else", () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 });
  const property = fc.property(fc.constantFrom(...VECTORS), edits, ([, text], changes) => {
    const bytes = hex(text);
    for (const [at, value] of changes) bytes[at % bytes.length] = value;
    try {
      readPacket(withChecksum(bytes));
    } catch (error) {
      expect(error).toBeInstanceOf(WireError);
    }
  });
  fc.assert(property, { seed: 2334, numRuns: 10_000 });
});

describe("LISP's profile", () => {
  const fnv = (bytes, bits, basis, prime) =>
    bytes.reduce((hash, byte) => BigInt.asUintN(bits, (hash ^ BigInt(byte)) * prime), basis);
  const RECORD = "0000000a 01 18 1000 0000 0001 0a010000  01 64 ff 00 0005 0001 c0000201";

  test.each([
    ["", "10.1.0.0/24", "00  18 0001 0a010000"],
    ["192.0.2.1", "[7]10.1.0.0/24", "04 c0000201  18 4003 0000 02 20 000a 00000007 0001 0a010000"],
    [`${"07".repeat(16)}/${"01".repeat(8)}`, "'a'", `18 ${"07".repeat(16)} ${"01".repeat(8)}  10 0011 6100`],
  ])("the Cache Key of owner '%s' and %s, and its server group", (name, eid, bytes) => {
    const owner = parseOwner(name);
    const key = textOf(hex(bytes));
    expect(new CacheKeys(() => true).of({ owner, eid: parseEid(eid) })).toBe(key);
    expect(new CacheKeys(() => true).parse(key)).toEqual({ owner, eid: parseEid(eid) });
    const hash = fnv(hex(bytes), 32, 0x811c9dc5n, 0x1000193n);
    expect(groupOf(key)).toBe(Number((hash ^ (hash >> 10n) ^ (hash >> 20n)) & 31n));
  });

  test("the body, whole and as a refresh", () => {
    const stamp = {
      originator: "o",
      sequence: 3,
      keyId: 9,
      replayProtected: true,
      nonce: { high: 1, low: 2 },
      time: 0x010203040506,
      horizon: 1512,
    };
    const common = {
      proxy: true,
      merge: false,
      source: parseIp("192.0.2.7"),
      since: 984,
      expires: 1256,
      stamp,
    };
    const entry = { ...common, record: record("10.1.0.0/24", "192.0.2.1") };
    const rest = "09 00000001 00000002  010203040506 000000000100 000000000200 000000000010  0001 c0000207";
    const digest = fnv(hex(`40 ${RECORD}`), 64, 0xcbf29ce484222325n, 0x100000001b3n)
      .toString(16)
      .padStart(16, "0");
    expect(writeBody(entry, 1000, true)).toEqual(hex(`54 ${rest} ${RECORD}`));
    expect(writeBody(entry, 1000, false)).toEqual(hex(`d4 ${rest} ${digest}`));
    expect(readBody(new Reader(hex(`54 ${rest} ${RECORD}`)), stamp, 1000)).toEqual({
      ...common,
      content: entry.record,
    });
    expect(readBody(new Reader(hex(`d4 ${rest} ${digest}`)), stamp, 1000)).toEqual({
      ...common,
      content: digestOf(entry),
    });
  });

  test("the session extension", () => {
    const echo = { boot: "BBBBBBBB", epoch: 6 };
    const extension = new Session({ u32: () => 0x41 }).extension(echo);
    expect(extension).toEqual({
      type: 2,
      value: hex("024c44  4141414141414141 00000001  4242424242424242 00000006  000000000001"),
    });
    expect(sessionExtensionIn({ extensions: [extension] })).toEqual({
      token: { boot: "AAAAAAAA", epoch: 1 },
      echo,
      counter: 1,
    });
  });
});
