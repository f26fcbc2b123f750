import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { lookupLength } from "../../config/values.ts";
import { PullHash } from "../../decent/pull/hash.ts";
import { ipEid } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { cliJson } from "../support/processes.ts";
import { range, reference } from "../support/tools.ts";

function hasher({ lengths = {}, ...settings }) {
  const lookupLengths = Object.entries(lengths).map(([prefix, length]) =>
    lookupLength(prefix, String(length)),
  );
  return new PullHash({ modulus: 251, hash: "rfc9962", lookupLengths, ...settings });
}

const text = (hash, eid) => Buffer.from(hash.stringOf(eid)).toString();

test.each([
  ["[11]1.1.1.1", {}, "[11]1.1.1.1/32"],
  ["10.1.2.3", { lengths: { "10.0.0.0/8": 16, "10.1.0.0/16": 23 } }, "[0]10.1.2.0/23"],
  ["[1]10.1.2.3", { lengths: { "10.0.0.0/8": 16 } }, "[1]10.1.2.3/32"],
  ["10.1.200.3", { lengths: { "10.0.0.0/8": 16 }, hashMask: 9 }, "[0]10.1.0"],
  ["2001:DB8:0:0:1::1", {}, "[0]2001:db8::1:0:0:1/128"],
  ["[5](10.0.0.1, 232.1.1.1)", { hashMask: 4 }, "[5]232.1.1.1"],
  ["ff0e::1", { lengths: { "::/0": 64 } }, "[0]ff0e::1"],
  ["00:11:22:aa:bb:cc", {}, "[0]0011-22aa-bbcc/48"],
  ["[2]'Host'", {}, "[2]'Host'"],
])("%s with %j hashes as %s", (eid, settings, string) => {
  const hash = hasher(settings);
  expect(text(hash, parseEid(eid))).toBe(string);
  expect(hash.blockOf(parseEid(eid)).index).toBe(
    Number(BigInt(`0x${createHash("sha256").update(string).digest("hex")}`) % 251n),
  );
});

test("the built command matches the RFC 9962 vectors", async (context) => {
  const { vectors } = JSON.parse(readFileSync(reference(context, "vectors", "hash-rfc9962.json"), "utf8"));
  expect(vectors).not.toHaveLength(0);
  for (const { eid, settings, string, index } of vectors) {
    const lengths = Object.entries(settings["lookup-lengths"] ?? {}).flatMap((pair) => [
      "--lookup-length",
      pair.join("="),
    ]);
    const mask = settings["hash-mask"] ? ["--hash-mask", String(settings["hash-mask"])] : [];
    for (const [modulus, expected] of Object.entries(index)) {
      expect(await cliJson("hash", eid, "--modulus", modulus, ...mask, ...lengths)).toMatchObject([
        { string, index: expected },
      ]);
    }
  }
});

test("the lispers.net hash matches that program's vectors, and the built command makes the same strings", async (context) => {
  const { vectors } = JSON.parse(readFileSync(reference(context, "vectors", "hash-lispers.json"), "utf8"));
  // One string has host bits and one is an E.164 number, so neither is an EID here.
  const eids = vectors.filter(({ string }) => !/10.2.1.5\/24|\+/.test(string));
  expect(eids).toHaveLength(vectors.length - 2);
  for (const modulus of Object.keys(vectors[0].index)) {
    const hash = hasher({ hash: "lispers.net", modulus: Number(modulus) });
    expect(vectors.map(({ string }) => hash.indexOf(Buffer.from(string)))).toEqual(
      vectors.map(({ index }) => index[modulus]),
    );
    const rows = await cliJson(
      "hash",
      ...eids.map(({ string }) => string),
      "--modulus",
      modulus,
      "--hash",
      "lispers.net",
    );
    expect(rows).toMatchObject(eids.map(({ string, index }) => ({ string, index: index[modulus] })));
  }
});

describe.each([
  [
    "IPv4",
    4,
    [0, 1, 10, 100, 128, 223, 224, 255],
    { "10.0.0.0/8": 17, "10.1.1.0/24": 28, "0.0.0.0/0": 2, "100.0.0.0/8": 32 },
  ],
  ["IPv6", 16, [0, 0, 0, 0, 0, 0, 0, 1, 0x80, 0xff], { "::/16": 56, "0:1::/32": 100, "8000::/1": 4 }],
])("%s", (_, size, bytes, lengths) => {
  const addresses = fc
    .array(fc.constantFrom(...bytes), { minLength: size, maxLength: size })
    .map((each) => Uint8Array.from(each));
  const settings = fc.record({
    hashMask: fc.option(fc.integer({ min: 1, max: 30 }), { nil: undefined }),
    lengths: fc.constantFrom({}, lengths),
  });
  /** The first `length` bits of `head`, and the rest of `tail`. */
  const splice = (head, tail, length) => {
    const mask = ipEid(0, new Uint8Array(size).fill(255), length).bytes;
    return ipEid(
      0,
      head.map((byte, i) => (byte & mask[i]) | (tail[i] & ~mask[i])),
    );
  };
  const tails = fc.array(addresses, { minLength: 20, maxLength: 20 });

  test("every address of a block hashes to the same string", () => {
    const property = fc.property(settings, addresses, tails, (chosen, address, others) => {
      const hash = hasher(chosen);
      const { length } = hash.blockOf(ipEid(0, address));
      const strings = new Set(others.map((tail) => text(hash, splice(address, tail, length))));
      expect([...strings]).toEqual([text(hash, ipEid(0, address))]);
    });
    fc.assert(property, { seed: 9962, numRuns: 1500 });
  });

  test("a prefix registers with the set of each of its addresses", () => {
    const property = fc.property(
      settings,
      addresses,
      fc.nat(size * 8),
      tails,
      (chosen, address, length, others) => {
        const hash = hasher({ ...chosen, modulus: 16 });
        const needed = others.map((tail) => hash.indexOf(hash.stringOf(splice(address, tail, length))));
        expect(hash.setsOf(ipEid(0, address, length))).toEqual(expect.arrayContaining(needed));
      },
    );
    fc.assert(property, { seed: 9962, numRuns: 100 });
  });
});

test("and with no other", () => {
  const hash = hasher({ lengths: { "10.0.0.0/8": 24 } });
  const indexes = range(4).map((n) => hash.indexOf(Buffer.from(`[0]10.1.${n}.0/24`)));
  expect(hash.setsOf(parseEid("10.1.0.0/22"))).toEqual(indexes.toSorted((a, b) => a - b));
  expect(hash.setsOf(parseEid("10.1.2.128/25"))).toEqual([indexes[2]]);
  expect(hasher({ hashMask: 8 }).setsOf(parseEid("240.0.1.0/24"))).toHaveLength(1);
});

test("a name registers everywhere, since longer names match it, unless the hash mask ends within it", () => {
  expect([undefined, 9, 8].map((hashMask) => hasher({ hashMask }).setsOf(parseEid("'host'")).length)).toEqual(
    [251, 251, 1],
  );
});
