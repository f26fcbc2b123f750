import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { quickIp } from "../../nerd/authority/quick-ip.ts";
import { bestMatch, Database } from "../../nerd/client/databases.ts";
import { applyChanges, changesBetween } from "../../nerd/format/changes.ts";
import { isNewer, readHeader, writeHeader } from "../../nerd/format/header.ts";
import { Table } from "../../nerd/format/table.ts";
import { TableWriter } from "../../nerd/format/table-writer.ts";
import { covers, ipEid } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { formatIp, tryParseIp } from "../../wire/ip.ts";
import { record } from "../support/peer.ts";
import { hex, range, toHex } from "../support/tools.ts";
import { bytesOf, HEAD, noPause, tableOf, tableOfText } from "./support.ts";

function read(bytes, removals = false) {
  const writer = new TableWriter(removals);
  writer.write(bytes);
  return writer.finish();
}

describe("§3, the header", () => {
  test("the name is padded to a word, and a change file has code 1 and the old version", () => {
    const header = { name: "nerd.arin.net", version: 1105503, oldVersion: 1105500 };
    const start = "0101000d 0010de5f 0010de5c 6e657264 2e617269 6e2e6e65 74000000";
    const bytes = hex(`${start} 00030000 aabbcc`);
    expect(writeHeader(header, hex("aabbcc"))).toEqual(bytes);
    expect(readHeader(bytes)).toEqual({
      header,
      block: hex("aabbcc"),
      unsigned: hex(`${start} 00000000`),
      size: 35,
    });
    expect(readHeader(bytes.with(3, 16)).header).toEqual(header);
  });

  test.for([
    ["02000001 00000001 00000000 61000000 00000000", /schema/],
    ["01020001 00000001 00000000 61000000 00000000", /DB Code is 2/],
    ["01000001 00000001 00000000 61000000 00010000", /truncated/],
    ["", /truncated/],
    ["01000002 00000001 00000000 2e2e0000 00000000", /not a DNS name/],
    ["01010001 00000001 00000002 61000000 00000000", /goes back/],
  ])("%s is refused", ([bytes, reason]) => expect(() => readHeader(hex(bytes))).toThrow(reason));

  test("§4.2: a version wraps only from the last 10,000 to the first", () => {
    const top = 2 ** 32;
    expect([isNewer(9999, top - 10_000), isNewer(top - 1, 10_000)]).toEqual([true, true]);
    expect([
      isNewer(10_000, top - 1),
      isNewer(0, top - 10_001),
      isNewer(top - 1, 5),
      isNewer(5, 5),
    ]).not.toContain(true);
  });
});

describe("§3.1, records", () => {
  test("they are sorted by AFI, EID and length, and a /49 takes two words", () => {
    const table = tableOf([
      "2001:db8:1:8000::/49,2001:db8::1,3,4",
      "10.0.0.0/16,192.0.2.2,2,0",
      "::/0,192.0.2.9,1,1",
      "10.0.0.0/8,192.0.2.1,1,100",
      "10.0.0.0/16,192.0.2.1,255,9",
    ]);
    const expected = `01080001 0a000000 01640001 c0000201
      02100001 0a000000 ff090001 c0000201 02000001 c0000202
      01000002 01010001 c0000209
      01310002 20010db8 00018000 03040002 20010db8 00000000 00000000 00000001`;
    expect(toHex(bytesOf(table))).toBe(toHex(hex(expected)));
  });

  test("§3.2: a removal has no locator", async () => {
    const [kept, gone] = ["10.1.0.0/16,192.0.2.1", "2001:db8::/32,192.0.2.1"];
    const changes = await changesBetween(tableOf([kept, gone]), tableOf([kept]), noPause);
    expect(toHex(bytesOf(changes))).toBe("0020000220010db8");
  });

  const LOCATOR = "01640001 c0000201";
  test.for([
    [`01080001 0b000000 ${LOCATOR} 01080001 0a000000 ${LOCATOR}`, /record 2 is out of order/],
    [`01080001 0a000000 ${LOCATOR} 01080001 0a000000 ${LOCATOR}`, /record 2 is out of order or repeated/],
    [`01080001 0a000001 ${LOCATOR}`, /host bits/],
    [`01210001 0a000000 ${LOCATOR}`, /prefix length of 33/],
    [`01080006 0a000000 ${LOCATOR}`, /AFI 6/],
    ["00080001 0a000000", /no locator/],
    [`02080001 0a000000 ${LOCATOR}`, /ends inside record 1/],
  ])("%s is refused", ([bytes, reason]) => expect(() => read(hex(bytes))).toThrow(reason));

  test("disorder is found across pages too", () => {
    const rows = range(4096).map((n) => `10.${n >> 8}.${n & 255}.0/24,192.0.2.1`);
    const page = bytesOf(tableOf(rows));
    expect(() => read(Buffer.concat([page, page]))).toThrow(/record 4097 is out of order/);
  });
});

describe("against a naive table", () => {
  const address = fc
    .constantFrom(4, 16)
    .chain((size) => fc.array(fc.constantFrom(0, 0, 1, 128), { minLength: size, maxLength: size }));
  const prefix = fc.tuple(address, fc.nat()).map(([bytes, n]) => ipEid(0, bytes, n % (bytes.length * 8 + 1)));
  // Up to 200 locators each, so that a table has several pages.
  const entries = fc
    .array(fc.tuple(prefix, fc.constantFrom(1, 200)), { minLength: 1, maxLength: 120, size: "max" })
    .map((pairs) => new Map(pairs.map(([eid, count]) => [formatEid(eid), count])));
  const build = (map) =>
    tableOf([...map].flatMap(([eid, count]) => range(count).map((n) => `${eid},2001:db8::${n}`)));

  test("the longest match is the same", () => {
    const property = fc.property(entries, fc.array(prefix, { minLength: 30 }), (map, queries) => {
      const [table, all] = [build(map), [...map.keys()].map(parseEid)];
      for (const eid of [...queries, ...all]) {
        const best = all.filter((each) => covers(each, eid)).sort((a, b) => b.length - a.length)[0];
        const position = table.longest(eid);
        expect(position < 0 ? undefined : table.recordAt(position, 0).eid).toEqual(best);
      }
    });
    fc.assert(property, { numRuns: 40 });
  });

  test("changes lead to the new version, byte for byte", async () => {
    const property = fc.asyncProperty(
      entries,
      entries,
      fc.nat(130),
      fc.nat(9),
      async (old, other, cut, few) => {
        const next = build(new Map([...[...old].slice(0, cut), ...[...other].slice(0, few + 1)]));
        for (const from of [build(old), new Table([])]) {
          const applied = await applyChanges(from, await changesBetween(from, next, noPause), noPause);
          expect([applied.entries, bytesOf(applied).equals(bytesOf(next))]).toEqual([next.entries, true]);
        }
      },
    );
    await fc.assert(property, { numRuns: 40 });
  });

  test("the quick address reader agrees with the library", () => {
    const part = fc.constantFrom("", "0", "1", "01", "255", "256", "aF", "ffff", "10000", "g");
    const text = fc.tuple(fc.array(part, { maxLength: 9, size: "max" }), fc.constantFrom(":", "."));
    const agrees = ([parts, glue]) => {
      const quick = quickIp(parts.join(glue));
      if (quick) expect(quick).toEqual(tryParseIp(parts.join(glue)));
    };
    fc.assert(fc.property(text, agrees), { numRuns: 20_000 });
    fc.assert(
      fc.property(address, (bytes) => toHex(quickIp(formatIp(Uint8Array.from(bytes)))) === toHex(bytes)),
    );
  });
});

test("§7.3: a live mapping or an order to drop outranks NERD, and ignorance does not", () => {
  const database = new Database("a", 0);
  database.replace(tableOf(["10.0.0.0/8,192.0.2.1"]));
  const used = (live) => bestMatch([database], parseEid("10.0.0.1"), live) !== undefined;
  const negative = (action) => record("10.0.0.0/8", [], { action });
  const lives = [undefined, negative(1), negative(2), negative(4), record("10.0.0.0/8", "192.0.2.2")];
  expect(lives.map(used)).toEqual([true, true, true, false, false]);
});

describe("CSV", () => {
  const plain = bytesOf(tableOf(["10.1.0.0/24,192.0.2.1,1,100", "2001:db8::/32,2001:db8::1,2,0"]));

  test.for([
    "Sites, 2024\r\n\r\n EID ; Rloc;PRIORITY;Weight\r\n10.1.0.0/24 ; 192.0.2.1;1,0;1E+02\r\n;;;\r\n2001:DB8::/32;2001:db8::1;2;0\r\n",
    'note,weight,priority,rloc,eid\n"a, ""b""\nc",0,2,2001:db8::1,2001:db8::/32\n,"100","1", "192.0.2.1",10.1.0.0/24',
    "eid\trloc\tpriority\tweight\r10.1.0.0/24\t192.0.2.1\t1\t100\r2001:db8::/32\t2001:db8::1\t2\t0\r10.1.0.0/24\t192.0.2.1\t1\t100",
  ])("%j gives the same records, in pieces of any size", (text) => {
    for (const piece of [1, 7, 1000]) expect(bytesOf(tableOfText(text, piece))).toEqual(plain);
  });

  test.for([
    ["10.1.0.7/24,192.0.2.1,1,1", /^3: .*host bits set; write 10.1.0.0\/24/],
    ["[7]10.1.0.0/24,192.0.2.1,1,1", /^3: .*instance-ID/],
    ["10.1.0.0/24,224.0.0.1,1,1", /^3: .*unicast/],
    ["10.1.0.0/24,192.0.2.1,256,1", /^3: "256" is not a priority/],
    ["10.1.0.0/24,192.0.2.1,1", /^3: this row has no weight/],
    ["10.1.0.0/24,192.0.2.1,1,1,192.0.2.2", /^3: .*more cells/],
    ['"10.1.0.0/24,192.0.2.1,1,1\n\n', /^3: a quote is never closed/],
    ["10.1.0.0/24,192.0.2.1,1,1\n10.1.0.0/24,192.0.2.1,1,2", /^4: .*on line 3/],
    [
      range(256)
        .map((n) => `10.1.0.0/24,192.0.2.${n},1,1`)
        .join("\n"),
      /^258: .*more than 255/,
    ],
    ["#REF!,192.0.2.1,1,1", /^3: "#REF!" is not an EID/],
    ["10.1.0.0/24,192.0.2.1,1.5,1", /^3: "1.5" is not a priority/],
    ["", /no mapping/],
  ])("a bad row is named by its line: %#", ([rows, reason]) => {
    for (const piece of [1, 1000]) expect(() => tableOfText(`${HEAD}\r\n${rows}`, piece)).toThrow(reason);
  });

  test("a mapping above the header is not taken for a title", () => {
    expect(() => tableOfText(`10.1.0.0/24,192.0.2.1,1,1\n${HEAD}`)).toThrow(/^1: .*no header above/);
  });
});
