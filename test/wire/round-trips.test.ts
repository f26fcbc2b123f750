// What a writer makes of a generated value, its parser reads as that value.
import { encode as encodeDns } from "dns-packet";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { stringify } from "yaml";
import { DatagramFinder } from "../../cli/capture/datagrams.ts";
import { framesOf } from "../../cli/capture/file.ts";
import { loadConfig } from "../../config/load.ts";
import { Source } from "../../config/source.ts";
import { memberOf, memberTlv } from "../../decent/dncp/member.ts";
import { readTlvs, tlv, wholeLength } from "../../decent/dncp/tlv.ts";
import { DnsClient } from "../../decent/dns/dns-client.ts";
import { readBody, writeBody } from "../../mapserver/scsp/body.ts";
import { CacheKeys } from "../../mapserver/scsp/cache-key.ts";
import { Reassembly, split } from "../../mapserver/scsp/fragments.ts";
import { readPacket, writePacket } from "../../mapserver/scsp/packet.ts";
import { readHeader, writeHeader } from "../../nerd/format/header.ts";
import { readAddress, writeAddress } from "../../wire/address.ts";
import { Key } from "../../wire/auth.ts";
import { Reader, WireError } from "../../wire/bytes.ts";
import { readDataHeader, writeDataHeader } from "../../wire/data-header.ts";
import { writeEncapsulated } from "../../wire/ecm.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { formatEndpoint, formatIp, parseEndpoint, parseIp } from "../../wire/ip.ts";
import { readEcmAd, writeEcmAd } from "../../wire/lisp-sec.ts";
import { authorise, protectRequest, unwrapOtk, verifyReply, writeProtectedReply } from "../../wire/otk.ts";
import { attempt } from "../fuzz/parser.ts";
import { tableOfText } from "../nerd/support.ts";
import * as any from "../support/arbitraries.ts";
import { fragmentsOf, pcapng, sourceOf } from "../support/captures.ts";
import { ipFrame, pcap } from "../support/pcap.ts";
import { decode, encode } from "../support/peer.ts";
import { runs } from "../support/property-settings.ts";
import { Sim } from "../support/sim.ts";
import { SimTime } from "../support/sim-clock.ts";
import { udpPacket } from "../support/sim-tunnels.ts";

/** `check` gets a value of each of `values`. */
function holds(name, count, values, check) {
  test(name, () => fc.assert(fc.property(...values, check), runs(count)));
}

const shuffled = (items) => fc.shuffledSubarray(items, { minLength: items.length });
const port = fc.integer({ min: 1, max: 0xffff });

describe("LISP", () => {
  holds("an address, with LCAFs nested to the limit", 1000, [any.address()], (address) => {
    const reader = new Reader(encode((writer) => writeAddress(writer, address)));
    expect([readAddress(reader), reader.remaining]).toEqual([address, 0]);
  });

  holds("a message of each type, bare and in an ECM", 500, [any.message, any.ip], (message, ip) => {
    const bare = decode(encode((writer) => any.writeMessage(writer, message)));
    expect(Object.fromEntries(Object.keys(message).map((field) => [field, bare[field]]))).toEqual(message);
    const wrapped = encode((writer) =>
      writeEncapsulated(writer, { ip, port: 9 }, ip, () => any.writeMessage(writer, message)),
    );
    expect(decode(wrapped)).toMatchObject({ header: { source: ip, sourcePort: 9 }, message: bare });
  });

  holds("LISP-SEC's data in an ECM", 200, [any.seal, any.nonce, any.bit], ({ eidAd }, nonce, toEtr) => {
    const ad = {
      ...protectRequest(any.OTK, any.SEC_KEY, nonce),
      ...(toEtr && { eidAd, kdfId: eidAd.kdfId }),
    };
    const read = readEcmAd(new Reader(encode((writer) => writeEcmAd(writer, ad))));
    expect([read, unwrapOtk(read.otk, any.SEC_KEY, nonce)]).toEqual([ad, any.OTK]);
  });

  holds(
    "a protected Map-Reply, of which no bit can change",
    200,
    [any.nonce, any.record, fc.nat()],
    (nonce, record, bit) => {
      const claim = { prefixes: [record.eid], etrCantSign: false };
      const seal = authorise(any.OTK, { requestedHmacId: 2, kdfId: 2 }, claim);
      const bytes = encode((writer) =>
        writeProtectedReply(writer, { flags: 0, nonce, records: [record] }, seal),
      );
      expect(verifyReply(decode(bytes), any.OTK)).toEqual({ records: [record], etrCantSign: false });
      const at = (bit >> 3) % bytes.length;
      const changed = attempt(WireError, () => decode(bytes.with(at, bytes[at] ^ (1 << (bit & 7)))));
      expect(changed?.type === "map-reply" && "records" in verifyReply(changed, any.OTK)).toBe(false);
    },
  );

  const [bits24, bits12] = [fc.nat(0xffffff), fc.nat(0xfff)];
  const firstWord = fc.oneof(
    fc.constant({}),
    fc.record({ nonce: bits24, echoNonceRequest: fc.constantFrom(true, undefined) }),
    fc.record({ versions: fc.record({ source: bits12, destination: bits12 }) }),
  );
  const secondWord = fc.oneof(
    fc.record({ iid: bits24, locatorStatusBits: any.byte }, { requiredKeys: [] }),
    fc.record({ locatorStatusBits: any.word }),
  );

  holds("a data header", 500, [firstWord, secondWord], (first, second) => {
    const header = { ...first, ...second };
    expect(readDataHeader(new Reader(encode((writer) => writeDataHeader(writer, header))))).toEqual(header);
  });

  test("a host's packet, through an ITR and an ETR", () => {
    const sim = new Sim();
    const decent = { mode: "push", group: "233.252.1.1", key: "group", seeds: ["192.0.2.1"] };
    const sites = [{ name: "campus", key: "campus", prefixes: ["10.0.0.0/8", "2001:db8::/32"] }];
    const [itr, etr] = [1, 2].map((n) => {
      const eids = [`10.${n}.0.0/24`, `2001:db8:${n}::/48`];
      return sim.start({ rloc: `192.0.2.${n}`, sites, eids, decent, tunnel: { routes: sites[0].prefixes } });
    });
    sim.run(3000);
    const ends = fc.constantFrom(["10.1.0.2", "10.2.0.2"], ["2001:db8:1::2", "2001:db8:2::2"]);
    const options = fc.record({ port, size: fc.nat(1400), tos: any.byte, df: any.bit });
    const property = fc.property(ends, options, ([source, destination], each) => {
      const packet = udpPacket(source, destination, each);
      itr.tunnels.inject(packet);
      sim.run(20);
      expect(etr.tunnels.delivered.splice(0).map(String)).toEqual([String(packet)]);
    });
    fc.assert(property, runs(300));
  });
});

describe("SCSP", () => {
  holds("a packet", 500, [any.scspPacket], (packet) => {
    expect(readPacket(encode((writer) => writePacket(writer, packet)))).toEqual(packet);
  });

  holds("a body", 300, [any.stamped], ({ record, ...rest }) => {
    const summary = { key: "", originator: "origin", sequence: rest.stamp.sequence };
    const bytes = writeBody({ record, ...rest }, 0, true);
    expect(readBody(new Reader(bytes), summary, 0)).toEqual({ content: record, ...rest });
  });

  holds("a Cache Key, hashed or not", 500, [any.eid, any.owner], (eid, owner) => {
    const keys = new CacheKeys(() => true);
    const key = keys.of({ eid, owner });
    expect([key.length < 256, keys.parse(key)]).toEqual([true, { eid, owner }]);
  });

  const fragmented = fc
    .tuple(any.summary, any.bytes(2000, 1), fc.integer({ min: 100, max: 600 }))
    .chain(([summary, body, room]) => fc.tuple(fc.constant(body), shuffled(split(summary, 1, body, room))));

  holds("a record whose fragments come in any order", 200, [fragmented], ([body, records]) => {
    const reassembly = new Reassembly();
    const results = records.map((record) => reassembly.add(record));
    const whole = results.pop();
    expect([results.filter(Boolean), String(whole.bytes(whole.remaining))]).toEqual([[], String(body)]);
  });
});

describe("DNCP", () => {
  holds("TLVs, from a stream that is cut anywhere", 500, [any.tlvs, fc.nat()], (tlvs, cut) => {
    const stream = Uint8Array.from(tlvs.flatMap(({ type, value }) => [...tlv(type, value)]));
    const whole = wholeLength(stream.subarray(0, cut % (stream.length + 1)));
    expect([...readTlvs(stream.subarray(0, whole)), ...readTlvs(stream.subarray(whole))]).toEqual(tlvs);
  });

  holds("a member's data", 300, [any.member], (member) => {
    expect(memberOf({ tlvs: readTlvs(memberTlv(member)) })).toEqual(member);
  });
});

describe("NERD", () => {
  holds("a header", 500, [any.nerdHeader, any.bytes(50)], (header, block) => {
    const bytes = writeHeader(header, block);
    expect(readHeader(bytes)).toEqual({ header, block, size: bytes.length, unsigned: writeHeader(header) });
  });

  const dialect = fc.tuple(fc.constantFrom(",", ";", "\t", "|"), fc.constantFrom("\n", "\r\n", "\r"));
  const note = fc.string({ unit: fc.constantFrom(...'",;|\t\n# a') });

  holds(
    "rows, in any dialect of CSV and beside any note",
    200,
    [any.nerdRows, dialect, note, fc.nat(50)],
    (rows, [comma, end], text, piece) => {
      const cell = `"${text.replaceAll('"', '""')}"`;
      const [head, ...lines] = any.csvOf(rows).replaceAll(",", comma).split("\n");
      const csv = [`note${comma}${head}`, ...lines.map((line) => cell + comma + line)].join(end);
      const read = [...tableOfText(csv, piece + 1).records()].flatMap(({ eid, locators }) =>
        locators.map(({ address, priority, weight }) => ({ eid, rloc: address.bytes, priority, weight })),
      );
      expect(any.csvOf(read).split("\n").sort()).toEqual(any.csvOf(rows).split("\n").sort());
    },
  );
});

describe("captures", () => {
  const formats = fc.constantFrom(pcap, pcapng, (frames) => pcapng(frames, false));

  holds(
    "frames, read in pieces of any size",
    300,
    [fc.array(any.bytes(70)), formats, fc.nat(40)],
    (frames, format, piece) => {
      const read = [...framesOf(sourceOf(format(frames), piece + 1), "file")];
      expect(read.map(({ number, bytes }) => [number, ...bytes])).toEqual(
        frames.map((each, n) => [n + 1, ...each]),
      );
    },
  );

  const datagram = fc
    .tuple(any.ipv4, any.bytes(900), fc.integer({ min: 68, max: 999 }))
    .chain(([ip, bytes, mtu]) => {
      const frame = ipFrame({ from: { ip, port: 9 }, to: { ip, port: 4342 }, bytes });
      return fc.tuple(fc.constant(bytes), shuffled(fragmentsOf(frame, mtu)));
    });

  holds("a datagram whose fragments come in any order", 200, [datagram], ([payload, frames]) => {
    const finder = new DatagramFinder();
    const found = frames.flatMap((bytes) => finder.find({ bytes, linkType: 101 })?.payload ?? []);
    expect(found.map((reader) => String(reader.bytes(reader.remaining)))).toEqual([String(payload)]);
  });
});

describe("DNS", () => {
  const ttl = fc.nat(2 ** 31 - 1);
  const zone = fc.tuple(fc.array(ttl, { maxLength: 8 }), fc.array(fc.tuple(any.ipv4, ttl), { minLength: 1 }));

  holds("addresses behind aliases, among records of other names", 300, [zone], ([aliases, hosts]) => {
    const answers = [
      { type: "A", name: "other.test", ttl: 0, data: "203.0.113.1" },
      ...hosts.map(([ip, each]) => ({
        type: "A",
        name: `${aliases.length}.TEST`,
        ttl: each,
        data: formatIp(ip),
      })),
      ...aliases.map((each, n) => ({ type: "CNAME", name: `${n}.test`, ttl: each, data: `${n + 1}.test` })),
    ];
    const bytes = encodeDns({ type: "response", id: 7, questions: [{ name: "0.test", type: "A" }], answers });
    const [time, results] = [new SimTime(), []];
    const open = (_server, _tcp, _query, receive) => {
      time.at(1, () => receive(bytes));
      return () => undefined;
    };
    const host = { clock: time.clock(), random: { u32: () => 7 }, dnsTransport: { open } };
    const servers = [{ ip: parseIp("192.0.2.53"), port: 53 }];
    new DnsClient(host, { servers }).resolve("0.test", "A", (result) => results.push(result));
    time.run(10);
    const least = Math.min(...aliases, ...hosts.map(([, each]) => each));
    expect(results).toEqual([{ addresses: hosts.map(([ip]) => ip), nameExists: true, ttl: least }]);
  });
});

describe("text", () => {
  holds("an EID of each kind", 2000, [any.eid], (eid) => {
    expect(parseEid(formatEid(eid))).toEqual(eid);
  });

  holds("an endpoint", 500, [any.ip, port], (ip, number) => {
    expect(parseEndpoint(formatEndpoint({ ip, port: number }), 1)).toEqual({ ip, port: number });
  });

  const secret = fc.stringMatching(/^[!-~]([ -~]{0,20}[!-~])?$/);
  const style = fc.constantFrom("block", "flow");

  holds(
    "a site's prefix and key in a configuration",
    200,
    [any.eid, secret, style],
    (eid, key, collectionStyle) => {
      const settings = { rloc: "192.0.2.1", sites: [{ name: "site", key, prefixes: [formatEid(eid)] }] };
      const { config } = loadConfig(
        new Source("/sim/node.yaml", stringify(settings, { collectionStyle })),
        {},
      );
      const [{ prefixes, keys }] = config.system.sites;
      expect([prefixes, keys[0].fingerprint]).toEqual([[eid], new Key(0, key).fingerprint]);
    },
  );
});
