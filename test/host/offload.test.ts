import fc from "fast-check";
import { expect, test } from "vitest";
import { Coalescer, VNET_HEADER_SIZE } from "../../host/linux/offload.ts";
import { complement, sum } from "../../wire/checksum.ts";
import { sumOf, writeSegment } from "../../wire/segment.ts";
import { hex, range } from "../support/tools.ts";

const memory = (size) => {
  const bytes = new Uint8Array(size);
  return { bytes, view: new DataView(bytes.buffer), address: 0 };
};

test("the fast checksum equals the plain one", () => {
  const property = fc.property(fc.uint8Array({ maxLength: 200, size: "max" }), fc.nat(7), (bytes, skip) => {
    const start = Math.min(skip, bytes.length);
    expect(complement(sumOf(new DataView(bytes.buffer), start, bytes.length))).toBe(
      complement(sum(bytes, start, bytes.length)),
    );
  });
  fc.assert(property, { seed: 1071, numRuns: 1000 });
});

const TCP = "1000 2000 fffff000 00000001 5018 ffff 0000 0000";
const HEADERS = {
  ipv4: "4500 0000 0001 4000 4006 0000 0a010002 0a020002",
  ipv6: `6000 0000 0000 0640 ${"11".repeat(16)} ${"22".repeat(16)}`,
};

function segmentsOf(family) {
  const payload = range(10_500).map((n) => n % 251);
  const buffer = Uint8Array.from([...hex(HEADERS[family] + TCP), ...payload]);
  const transportOffset = hex(HEADERS[family]).length;
  const packet = { buffer, start: 0, end: buffer.length, segmentSize: 1000, transportOffset, count: 11 };
  const into = memory(2000);
  return {
    payload,
    transportOffset,
    segments: range(11).map((index) => into.bytes.slice(0, writeSegment(packet, index, into, 0))),
  };
}

function coalesce(segments) {
  const into = memory(70_000);
  const written = [];
  const coalescer = new Coalescer(into, (size) => written.push(into.bytes.slice(VNET_HEADER_SIZE, size)));
  for (const buffer of segments) coalescer.add({ buffer, start: 0, end: buffer.length });
  coalescer.flush();
  return written;
}

test.each(Object.keys(HEADERS))(
  "%s segments join into what they were cut from, across a wrap of the sequence number",
  (family) => {
    const { payload, transportOffset, segments } = segmentsOf(family);
    const [whole, ...rest] = coalesce(segments);
    expect([[...whole.subarray(transportOffset + 20)], rest]).toEqual([payload, []]);
  },
);

test.each(Object.keys(HEADERS))(
  "a damaged, missing or differently marked %s segment is not joined over",
  (family) => {
    const { transportOffset, segments } = segmentsOf(family);
    const payloads = (list) => coalesce(list).map(({ length }) => length - transportOffset - 20);
    const damaged = segments[3].with(-1, 255);
    expect(payloads(segments.with(3, damaged))).toEqual([3000, 1000, 6500]);
    expect(coalesce(segments.with(3, damaged))[1]).toEqual(damaged);
    expect(payloads(segments.toSpliced(3, 1))).toEqual([3000, 6500]);
    expect(payloads(segments.with(3, segments[3].with(1, 0x33)))).toEqual([3000, 1000, 6500]);
  },
);
