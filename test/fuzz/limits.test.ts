// What bounds the work and the memory that an input can ask for.
import { mkdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { DatagramFinder } from "../../cli/capture/datagrams.ts";
import { framesOf } from "../../cli/capture/file.ts";
import { Engine } from "../../decent/dncp/engine.ts";
import { LISP_PROFILE } from "../../decent/dncp/profile.ts";
import { readTlvs, TlvType, tlv, u32 } from "../../decent/dncp/tlv.ts";
import { readState } from "../../host/system/state-dir.ts";
import { Reassembly } from "../../mapserver/scsp/fragments.ts";
import { publishedVersion } from "../../nerd/authority/tree.ts";
import { readCertificates } from "../../nerd/format/pem.ts";
import { readAddress } from "../../wire/address.ts";
import { Reader } from "../../wire/bytes.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { HEAD, tableOfText } from "../nerd/support.ts";
import { fragmentsOf, pcapng, sourceOf } from "../support/captures.ts";
import { ipFrame, pcap } from "../support/pcap.ts";
import { SimTime, seededRandom } from "../support/sim-clock.ts";
import { hex, range, scratch } from "../support/tools.ts";

describe.each([
  ["a sparse file of 1 GB", (path) => [writeFileSync(path, ""), truncateSync(path, 2 ** 30)]],
  ["a device without end", (path) => symlinkSync("/dev/zero", path)],
])("%s is refused", (_, make) => {
  function directoryWith(name) {
    const directory = scratch();
    mkdirSync(join(directory, "current"));
    make(join(directory, name));
    return directory;
  }

  test("as a state file or a NERD manifest", () => {
    expect(() => readState(directoryWith("nonces.json"), "nonces", () => true)).toThrow(
      /cannot read .*nonces.json: it is larger than 67108864 bytes/,
    );
  });

  test("as a certificate, a key or a CRL", () => {
    expect(() => readCertificates(join(directoryWith("ca.pem"), "ca.pem"))).toThrow(
      /cannot read .*ca.pem: it is larger than 16777216 bytes/,
    );
  });

  test("as a published version", async () => {
    await expect(publishedVersion(directoryWith("current/version"))).rejects.toThrow(
      /cannot read .*version: it is larger than 1024 bytes/,
    );
  });
});

describe("a capture", () => {
  const endpoint = { ip: parseIp("192.0.2.1"), port: 4342 };
  const frameOf = (size) => ipFrame({ from: endpoint, to: endpoint, bytes: new Uint8Array(size) });

  test("gets no buffer for bytes that it only announces", () => {
    const file = pcap([frameOf(8)]);
    file.writeUInt32LE(15 << 20, 32);
    const [read, sizes] = [sourceOf(file), []];
    const watched = (into, offset) => sizes.push(into.length) && read(into, offset);
    expect(() => [...framesOf(watched, "file")]).toThrow("file is cut short after frame 0");
    expect(Math.max(...sizes)).toBe(0x10000);
  });

  test("may have frames larger than that first buffer", () => {
    const bytes = Buffer.alloc(300_000, "abcdefg");
    expect([...framesOf(sourceOf(pcap([bytes]), 999), "file")][0].bytes.equals(bytes)).toBe(true);
  });

  test("has at most 65,536 interfaces", () => {
    const read = (count) => [...framesOf(sourceOf(pcapng([frameOf(8)], true, count)), "file")];
    expect(read(65_536)).toHaveLength(1);
    expect(() => read(65_537)).toThrow("file has more than 65536 interfaces");
  });

  test("has no more fragments kept for a datagram than a datagram holds", () => {
    const [first, second] = fragmentsOf(frameOf(60_000), 40_000);
    const overlapping = (offset) => second.with(6, 0x20).with(7, offset);
    const found = (frames) => {
      const finder = new DatagramFinder();
      return frames.flatMap((bytes) => finder.find({ bytes, linkType: 101 })?.payload.remaining ?? []);
    };
    expect(found([first, first, first, second])).toEqual([60_000]);
    expect(found([first, overlapping(1), overlapping(2), second])).toEqual([]);
  });
});

describe("SCSP fragments", () => {
  const fragment = (index, count, size) => ({
    ...{ key: "k", originator: "o", sequence: 1 },
    body: Buffer.concat([u32(index * 0x10000 + count), Buffer.alloc(size)]),
  });

  test("that are more than any record are given up", () => {
    const reassembly = new Reassembly();
    reassembly.add(fragment(0, 3, 60_000));
    expect(() => reassembly.add(fragment(1, 3, 60_000))).toThrow(/more than any record/);
    expect([2, 1, 1, 0].map((index) => reassembly.add(fragment(index, 3, 20_000))?.remaining)).toEqual([
      ...[undefined, undefined, undefined],
      60_000,
    ]);
  });

  test("are at most 4,096 to a record", () => {
    expect(new Reassembly().add(fragment(0, 4096, 1))).toBeUndefined();
    expect(() => new Reassembly().add(fragment(0, 4097, 1))).toThrow(/4097 fragments/);
  });
});

describe("a DNCP stream", () => {
  const ID = "0000000000000001";
  const naming = (n) => tlv(TlvType.nodeEndpoint, u32(9), u32(n), u32(1));

  function setUp() {
    const timing = { clock: new SimTime().clock(), random: seededRandom(1) };
    const engine = new Engine(timing, LISP_PROFILE, { id: ID, onChange: () => 0, onRefusal: () => 0 });
    const endpoint = engine.addEndpoint({ id: 1, secure: true });
    const types = [];
    const stream = {
      send: (bytes) => types.push(...readTlvs(bytes).map(({ type }) => type)),
      close: () => 0,
    };
    return { endpoint, types, give: (...tlvs) => engine.receive(endpoint, Buffer.concat(tlvs), stream) };
  }

  test("gets one answer to a request that it repeats", () => {
    const { types, give } = setUp();
    const requests = [tlv(TlvType.requestNetworkState), tlv(TlvType.requestNodeState, hex(ID))];
    give(...range(3000).flatMap((n) => [...requests, tlv(TlvType.requestNodeState, hex(ID), u32(n))]));
    expect(types).toEqual([TlvType.nodeEndpoint, TlvType.networkState, TlvType.nodeState, TlvType.nodeState]);
  });

  test("is one peer, however many it says it is", () => {
    const { endpoint, give } = setUp();
    give(naming(1));
    give(naming(1));
    expect(() => give(naming(2))).toThrow(/names a second node/);
    expect(endpoint.peers.size).toBe(1);
  });
});

// Read in more than linear time, these would outlast the test's time limit.
describe("a CSV file", () => {
  const ROW = "10.1.0.0/24,192.0.2.1,1,1";

  test("with a quote that is never closed is refused at the quote's line", () => {
    expect(() => tableOfText(`${HEAD}"${",\n".repeat(40_000)}`, 4096)).toThrow(/^2: this row is too long/);
  });

  test("may have a quoted cell of many lines and commas", () => {
    const text = `eid,rloc,priority,weight,note\n${ROW},"${",\n".repeat(30_000)}"\n`;
    expect(tableOfText(text, 4096).entries).toBe(1);
  });

  test("may have any number of empty lines that end in CR alone", () => {
    expect(tableOfText(`${HEAD}${"\r".repeat(2_000_000)}${ROW}`).entries).toBe(1);
  });

  test.each([1, 2, 1000])("counts CR CR LF as one line, read in pieces of %i", (piece) => {
    expect(() => tableOfText(`${HEAD}${ROW}\r\r\nbad,,,`, piece)).toThrow(/^3: /);
  });
});

test.each([
  ["spaces", `1${" ".repeat(3000)}x`],
  ["commas", `(${",".repeat(3000)}`],
])("an EID's text of thousands of %s is refused before any pattern sees it", (_, text) => {
  expect(() => parseEid(text)).toThrow(/^an EID has at most 2048 characters, and this has 300\d/);
});

test.each([
  ["AFI-Lists", (inner) => ["01", inner]],
  ["replication lists", (inner) => ["0d", `00000080${inner}`]],
])("%s nest four deep and no deeper", (_, wrap) => {
  const nested = (depth) => {
    if (depth === 0) return "0000";
    const [type, body] = wrap(nested(depth - 1));
    return `40030000${type}00${(body.length / 2).toString(16).padStart(4, "0")}${body}`;
  };
  expect(readAddress(new Reader(hex(nested(4)))).kind).toMatch(/list|rle/);
  expect(() => readAddress(new Reader(hex(nested(5))))).toThrow(/nested more than 4 deep/);
});
