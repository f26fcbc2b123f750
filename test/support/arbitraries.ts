// Generated values of everything that has a writer. The mutation run starts from their encodings too.

import fc from "fast-check";
import { parseOwner } from "../../store/owner.ts";
import { ipAddress, NO_ADDRESS } from "../../wire/address.ts";
import { Key, signingWith } from "../../wire/auth.ts";
import { writeEncapsulated, writeEncapsulatedRequest } from "../../wire/ecm.ts";
import { Family, firstAddress, groupEid, ipEid, makeEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp, parseIp } from "../../wire/ip.ts";
import { RegisterFlag, writeSigned } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { authorise, protectRequest, writeProtectedReply } from "../../wire/otk.ts";
import { encode, KEY } from "./peer.ts";

/** Plain objects, as the parsers return. */
const object = (fields) => fc.record(fields, { noNullPrototype: true });
const list = (item, maxLength, minLength = 0) => fc.array(item, { minLength, maxLength });
const optional = (value) => fc.option(value, { nil: undefined, freq: 2 });
const flagsOf = (masks) => fc.subarray(masks).map((set) => set.reduce((all, mask) => all | mask, 0));

export const [bit, byte, half, word] = [fc.boolean(), fc.nat(255), fc.nat(0xffff), fc.nat(0xffffffff)];
export const bytes = (maxLength, minLength = 0) => fc.uint8Array({ minLength, maxLength, size: "max" });
const exactly = (length) => bytes(length, length);

/** Often under `start`, so that a node's sites take it. */
const ipUnder = (start, size) =>
  fc.oneof(
    exactly(size),
    exactly(size - start.length).map((rest) => Uint8Array.of(...start, ...rest)),
  );
export const ipv4 = ipUnder([10], 4);
export const ipv6 = ipUnder([0x20, 0x01, 0x0d, 0xb8], 16);
export const ip = fc.oneof(ipv4, ipv6);

const name = fc
  .oneof(
    fc.string({ maxLength: 40 }),
    fc.string({ unit: "binary", maxLength: 60, size: "max" }),
    fc.string({ unit: fc.constantFrom("\\", "'", "u{1b}", "\x1b", "\ufeff", "\n", " ", "é") }),
  )
  .map((text) => new TextEncoder().encode(text.replaceAll("\0", "")));

const iid = fc.oneof(fc.constantFrom(0, 0, 7), word);
const prefixOf = (instance, address, length) =>
  ipEid(instance, address, address.length * 8 - (length % (address.length * 8 + 1)));

const group = fc.oneof(fc.tuple(ipv4, ipv4), fc.tuple(ipv6, ipv6)).chain(([source, address]) =>
  fc.tuple(iid, byte, bit).map(([instance, length, hasSource]) => {
    const multicast = address.with(0, address.length === 4 ? 232 : 0xff);
    return hasSource
      ? groupEid(ipEid(instance, multicast), prefixOf(instance, source, length))
      : groupEid(prefixOf(instance, multicast, length % 24));
  }),
);

export const ipPrefix = fc.tuple(ip, byte).map(([address, length]) => prefixOf(0, address, length));

export const eid = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(iid, ip, byte).map((parts) => prefixOf(...parts)) },
  fc
    .tuple(iid, exactly(6), fc.nat(48))
    .map(([n, mac, length]) => makeEid(n, Family.mac, mac.slice(), length)),
  fc.tuple(iid, name).map(([instance, text]) => makeEid(instance, Family.name, text)),
  group,
);

const rloc = fc.oneof(
  ip,
  fc.integer({ min: 1, max: 9 }).map((host) => parseIp(`192.0.2.${host}`)),
);

/** With LCAFs nested up to `depth` deep. */
export function address(depth = 4) {
  const plain = [
    { weight: 5, arbitrary: rloc.map(ipAddress) },
    fc.constant(NO_ADDRESS),
    object({ kind: fc.constant("mac"), bytes: exactly(6) }),
    object({ kind: fc.constant("name"), bytes: name }),
  ];
  if (depth === 0) return fc.oneof(...plain);
  const inner = address(depth - 1);
  const head = fc.tuple(half, fc.constantFrom(0, 2, 3, 5, 11, 14, 255), byte);
  return fc.oneof(
    ...plain,
    object({ kind: fc.constant("list"), addresses: list(inner, 3) }),
    object({
      kind: fc.constant("rle"),
      entries: list(object({ level: byte, address: inner, name: optional(name) }), 3),
    }),
    object({
      kind: fc.constant("lcaf"),
      head: head.map(([flags, type, reserved]) => flags * 0x10000 + type * 0x100 + reserved),
      body: bytes(24),
    }),
  );
}

const locator = object({
  address: address(),
  ...{ priority: byte, weight: byte, multicastPriority: byte, multicastWeight: byte },
  ...{ local: bit, probed: bit, reachable: bit },
});

export const record = object({
  eid,
  ttl: fc.oneof(fc.constantFrom(0, 1, 10, 1440), word),
  action: fc.nat(7),
  authoritative: bit,
  version: fc.nat(0xfff),
  locators: list(locator, 3),
});

export const nonce = object({ high: word, low: word });
export const identity = object({ xtrId: exactly(16), siteId: exactly(8) });

export const mapRequest = object({
  type: fc.constant("map-request"),
  flags: fc.oneof(fc.constant(0), flagsOf(Object.values(RequestFlag))),
  nonce,
  // It has no mask length.
  sourceEid: optional(eid.map(firstAddress)),
  itrRlocs: list(address(), 3, 1),
  records: list(object({ eid, subscribe: bit }), 3, 1),
  mapData: optional(record),
  identity: optional(identity),
});

const carrying = (type, flags, more) => object({ type, flags, nonce, records: list(record, 2), ...more });

export const message = fc.oneof(
  mapRequest,
  carrying(fc.constant("map-reply"), flagsOf([1 << 27, 1 << 26])),
  carrying(fc.constant("map-register"), flagsOf(Object.values(RegisterFlag)), {
    identity: optional(identity),
  }),
  carrying(fc.constantFrom("map-notify", "map-notify-ack"), fc.constant(0), { identity: optional(identity) }),
);

const SIGNING = signingWith(new Key(0, KEY), 2);

export function writeMessage(writer, value) {
  if (value.type === "map-request") writeMapRequest(writer, value);
  else if (value.type === "map-reply") writeMapReply(writer, value);
  else writeSigned(writer, value, SIGNING);
}

/** A control message's bytes, bare or in an ECM. */
export const controlPacket = fc.tuple(message, optional(ip)).map(([value, inner]) =>
  encode((writer) => {
    const write = () => writeMessage(writer, value);
    if (inner) writeEncapsulated(writer, { ip: inner, port: 40_000 }, inner, write);
    else write();
  }),
);

export const SEC_SECRET = "lookup-secret";
export const SEC_KEY = new Key(0, SEC_SECRET);
export const OTK = new Uint8Array(16).fill(7);
const hashId = fc.constantFrom(2, 2, 2, 1);

/** What a Map-Server makes of `OTK`. */
export const seal = fc
  .tuple(
    object({ requestedHmacId: hashId, kdfId: hashId }),
    object({ prefixes: list(eid, 3), etrCantSign: bit }),
  )
  .map(([preferences, claim]) => authorise(OTK, preferences, claim));

/** As an ITR sends it, or with an EID-AD, as an ETR gets it. */
export const protectedRequest = fc.tuple(mapRequest, optional(seal), ip).map(([request, sealed, to]) => {
  const ad = protectRequest(OTK, sealed ? SIGNING.key : SEC_KEY, request.nonce);
  return encode((writer) =>
    writeEncapsulatedRequest(writer, request, 4342, to, { ...ad, eidAd: sealed?.eidAd }),
  );
});

/** Its first record is for a prefix that is vouched for. */
export const protectedReply = fc.tuple(nonce, list(record, 2), seal).map(([each, records, sealed]) => {
  const [vouched] = sealed.eidAd.prefixes;
  const reply = {
    flags: 0,
    nonce: each,
    records: records.map((one, n) => (n === 0 && vouched ? { ...one, eid: vouched } : one)),
  };
  return encode((writer) => writeProtectedReply(writer, reply, sealed));
});

const id = (maxLength, minLength) => bytes(maxLength, minLength).map((each) => String.fromCharCode(...each));

export const summary = object({
  key: id(40),
  originator: id(16, 1),
  sequence: fc.integer({ min: -0x7fffffff }),
});

const csaRecord = fc
  .tuple(summary, object({ hops: half, isNull: bit, body: optional(bytes(40, 1)) }))
  .map(([first, rest]) => ({ ...first, ...rest }));

export const scspPacket = fc.integer({ min: 1, max: 5 }).chain((type) =>
  object({
    type: fc.constant(type),
    caSequence: type === 1 ? word : fc.constant(undefined),
    hello: type === 5 ? object({ interval: half, deadFactor: half, family: half }) : fc.constant(undefined),
    ...{ protocol: half, serverGroup: half, flags: half, sender: id(16) },
    receivers: list(id(16, 1), type === 5 ? 4 : 1),
    records: list(csaRecord, type === 5 ? 0 : 4),
    extensions: fc.uniqueArray(object({ type: fc.integer({ min: 2, max: 9 }), value: bytes(40) }), {
      selector: ({ type }) => type,
      maxLength: 3,
    }),
  }),
);

const hex = (size) => exactly(size).map((each) => Buffer.from(each).toString("hex"));
const time = fc.nat(2 ** 40);

/** Whose registration it is. */
export const owner = fc
  .oneof(
    fc.constant(""),
    ip.map(formatIp),
    fc.tuple(hex(16), hex(8)).map((parts) => parts.join("/")),
  )
  .map(parseOwner);

/** A registration as SCSP carries it at time 0. */
export const stamped = object({
  record,
  ...{ proxy: bit, merge: bit, source: optional(rloc), expires: time },
  since: optional(time.map((age) => 0 - age)),
  stamp: object({
    ...{ originator: fc.constantFrom("", "origin"), sequence: fc.nat(), keyId: fc.constantFrom(0, 0, 9) },
    ...{ replayProtected: bit, nonce, time, horizon: time },
  }),
});

export const tlvs = list(object({ type: half, value: bytes(30) }), 8);

const text = fc.string({
  unit: fc.oneof(fc.constantFrom("\ufeff", "=", " "), fc.string({ unit: "binary" })),
});
const token = fc.stringMatching(/^[\w.:-]{1,12}$/);
const mapOf = (key, value) => list(fc.tuple(key, value), 3).map((pairs) => new Map(pairs));
const modulus = fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 64 }));

export const member = object({
  rlocs: list(rloc, 3),
  ...{ xtrId: hex(16), chain: list(hex(32), 2), salt: hex(8), version: text },
  distrustedHolders: mapOf(hex(32), list(fc.oneof(token, rloc.map(formatIp), hex(16)), 3)),
  settings: mapOf(fc.oneof(token, fc.constantFrom("modulus", "domain", "mode", "hash")), text),
  plan: optional(
    object({
      ...{ epoch: fc.integer({ min: 1, max: 2 ** 32 - 2 }), from: modulus, to: modulus, phase: fc.nat(5) },
      ...{ members: fc.integer({ min: 1, max: 5 }), undoes: bit },
    }),
  ),
  waiting: optional(text),
});

export const nerdHeader = fc
  .tuple(fc.stringMatching(/^[a-z\d-]{1,20}(\.[a-z\d-]{1,20}){0,5}$/), fc.nat(2 ** 31), optional(half))
  .map(([database, old, step]) =>
    step === undefined
      ? { name: database, version: old, oldVersion: undefined }
      : { name: database, version: old + step + 1, oldVersion: old },
  );

/** Rows of an authority's input, no two for one prefix and locator. */
export const nerdRows = fc.uniqueArray(
  object({
    eid: ipPrefix,
    rloc: ip.map((each) => each.with(0, 32)),
    ...{ priority: byte, weight: byte },
  }),
  { minLength: 1, maxLength: 8, selector: (row) => `${row.eid.bytes}/${row.eid.length} ${row.rloc}` },
);

export function csvOf(rows) {
  const lines = rows.map((row) => [formatEid(row.eid), formatIp(row.rloc), row.priority, row.weight].join());
  return ["eid,rloc,priority,weight", ...lines].join("\n");
}
