import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { Key, verify } from "../../wire/auth.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { identityOf, KEY, nonceOf, PROXY, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { hex, range } from "../support/tools.ts";

const OTHERS = [
  {
    name: "lab",
    keys: [
      { "key-id": 2, key: "new" },
      { "key-id": 1, key: "old" },
    ],
    prefixes: ["10.5.0.0/16"],
  },
  { name: "old", key: "legacy", legacy: true, prefixes: ["172.16.0.0/12"] },
  { name: "odd", key: KEY, prefixes: ["'host.'", "[7]00:11:22:00:00:00/24", "(*, 232.0.0.0/8)"] },
];
const A = record("10.1.0.0/24", "192.0.2.11");
const B = record("10.1.0.0/24", "192.0.2.12");
const MERGE = PROXY | RegisterFlag.merge;

function setUp(settings = {}) {
  const sim = new Sim();
  const server = sim.start({
    rloc: ["192.0.2.1", "2001:db8:f::1"],
    sites: [...SITES, ...OTHERS],
    ...settings,
  });
  return { sim, server, etr: sim.peer("192.0.2.11", 40_000), second: sim.peer("192.0.2.12") };
}

describe("authentication", () => {
  test.each([
    [2, 32, "whole"],
    [2, 16, "records"],
    [3, 16, "whole"],
  ])("algorithm %i with %i bytes over %s is answered in the same form", (algorithm, macLength, coverage) => {
    const { server, etr } = setUp();
    const notify = etr.register(server, A, {
      algorithm,
      form: { macLength, coverage },
      identity: identityOf(1),
    });
    expect(verify(notify, new Key(0, KEY))).toMatchObject({ algorithm, macLength, coverage });
    expect(notify).toMatchObject({
      type: "map-notify",
      nonce: nonceOf(etr.nonce),
      records: [A],
      identity: identityOf(1),
    });
    expect(server.table).toEqual({ "10.1.0.0/24": "192.0.2.11" });
  });

  test("a Map-Notify has no I bit unless the Map-Register had it, and comes only when asked for", () => {
    const { server, etr } = setUp();
    expect(etr.register(server, A).bytes[0]).toBe(0x40);
    expect(etr.register(server, B, { flags: RegisterFlag.proxyReply })).toBeUndefined();
    expect(server.table).toEqual({ "10.1.0.0/24": "192.0.2.12" });
  });

  const lab = record("10.5.1.0/24", "192.0.2.11");

  test.each([
    ["a wrong key", [A], { key: "wrong" }, "bad-mac"],
    ["an unknown key-id", [A], { keyId: 9 }, "unknown-key-id"],
    ["algorithm 0", [A], { algorithm: 0 }, "algorithm-refused"],
    [
      "algorithm 0 on a legacy site",
      [record("172.16.0.0/24", "192.0.2.11")],
      { algorithm: 0 },
      "algorithm-refused",
    ],
    ["SHA-1", [A], { algorithm: 1 }, "algorithm-refused"],
    ["an empty MAC", [A], { form: { macLength: 0 } }, "algorithm-refused"],
    ["a prefix wider than the site", [record("10.0.0.0/7", "192.0.2.11")], {}, "no-site"],
    ["another instance", [record("[1]10.1.0.0/24", "192.0.2.11")], {}, "no-site"],
    ["a good record beside one under no site", [A, record("11.0.0.0/8", "192.0.2.11")], {}, "no-site"],
    ["a good record beside one of a site inside its own", [A, lab], {}, "unknown-key-id"],
    ["a good record beside another site's", [A, record("172.16.0.0/24", "192.0.2.11")], {}, "bad-mac"],
    ["no record", [], {}, "malformed"],
  ])("a Map-Register with %s changes nothing and gets no Map-Notify", (_, records, options, reason) => {
    const { server, etr } = setUp();
    expect(etr.register(server, records, { ...options, nonce: nonceOf(5000) })).toBeUndefined();
    expect([server.table, server.drops]).toEqual([{}, { [reason]: 1 }]);
    // Not even its nonce was kept.
    expect(etr.register(server, A)).toBeDefined();
  });

  test("each key of a site works under its own id", () => {
    const { server, etr } = setUp();
    const tries = [
      [1, "old"],
      [2, "new"],
      [1, "new"],
    ].map(([keyId, key]) => etr.register(server, lab, { keyId, key })?.keyId);
    expect(tries).toEqual([1, 2, undefined]);
  });

  test("a legacy site takes SHA-1 and nonces in any order", () => {
    const { server, etr } = setUp();
    const send = (nonce) =>
      etr.register(server, record("172.16.0.0/24", "192.0.2.11"), {
        key: "legacy",
        algorithm: 1,
        nonce: nonceOf(nonce),
      });
    expect([9, 3, 3].map((nonce) => send(nonce)?.algorithm)).toEqual([1, 1, 1]);
  });
});

describe("replay", () => {
  const accepts = (peer, server, nonce, options) =>
    peer.register(server, A, { nonce, ...options }) !== undefined;

  test("nonces rise for each xTR-ID, over all 64 bits", () => {
    const { server, etr } = setUp();
    const steps = [
      [1, 0, 9],
      [1, 0, 9],
      [1, 0, 8],
      [2, 0, 1],
      [1, 0x80000000, 0],
      [1, 1, 0xffffffff],
      [1, 0x80000000, 1],
    ];
    const results = steps.map(([id, high, low]) =>
      accepts(etr, server, { high, low }, { identity: identityOf(id) }),
    );
    expect(results).toEqual([true, false, false, true, true, false, true]);
    expect(server.drops).toEqual({ replay: 3 });
  });

  test("without an xTR-ID they rise for each key, whatever the source address", () => {
    const { server, etr, second } = setUp();
    expect([accepts(etr, server, nonceOf(9)), accepts(second, server, nonceOf(9))]).toEqual([true, false]);
  });

  test("an xTR-ID outside the MAC cannot be swapped to replay a message", () => {
    const { server, etr } = setUp();
    const form = { coverage: "records" };
    expect([1, 2].map((id) => accepts(etr, server, nonceOf(9), { form, identity: identityOf(id) }))).toEqual([
      true,
      false,
    ]);
    expect(etr.register(server, B, { nonce: nonceOf(1), form, identity: identityOf(3) })).toBeDefined();
  });

  test("what was acknowledged cannot be replayed after a crash at that very moment", () => {
    const { sim, server, etr } = setUp();
    const bytes = etr.mapRegister(A);
    let restarted = null;
    sim.cut = ({ to }) => {
      if (to.port === 40_000) restarted ??= server.restart();
      return false;
    };
    expect(etr.exchange(server, bytes)).toHaveLength(1);
    expect(etr.exchange(restarted, bytes)).toEqual([]);
    expect([restarted.table, restarted.drops]).toEqual([{}, { replay: 1 }]);
  });
});

describe("registrations", () => {
  test("the last one replaces the others, and one xTR's withdrawal leaves another's", () => {
    const { server, etr, second } = setUp();
    etr.register(server, A, { identity: identityOf(1) });
    second.register(server, B, { identity: identityOf(2) });
    expect(server.table["10.1.0.0/24"]).toBe("192.0.2.12");
    etr.register(server, A, { identity: identityOf(1) });
    expect(server.table["10.1.0.0/24"]).toBe("192.0.2.11");
    expect(etr.register(server, { ...A, ttl: 0 }, { identity: identityOf(1) })).toBeDefined();
    expect(server.table["10.1.0.0/24"]).toBe("192.0.2.12");
    second.register(server, { ...B, ttl: 0 }, { identity: identityOf(2) });
    expect(server.table).toEqual({});
  });

  test("merged locators are sorted and distinct, and each xTR's expire alone", () => {
    const { sim, server, etr, second } = setUp();
    second.register(server, record("10.1.0.0/24", ["2001:db8:f::2", "192.0.2.12"]), {
      flags: MERGE,
      nonce: nonceOf(1),
    });
    sim.run(60_000);
    etr.register(server, record("10.1.0.0/24", ["192.0.2.12", "192.0.2.11"]), { flags: MERGE });
    expect(server.table["10.1.0.0/24"]).toBe("192.0.2.11 192.0.2.12 2001:db8:f::2");
    sim.run(121_000);
    expect(server.table["10.1.0.0/24"]).toBe("192.0.2.11 192.0.2.12");
  });

  test("replication lists merge into one (RFC 8378 §5.1.3)", () => {
    const { server, etr } = setUp();
    const rle = (...hosts) => ({
      kind: "rle",
      entries: hosts.map((host) => ({ level: 128, address: ipAddress(parseIp(`192.0.2.${host}`)) })),
    });
    const wrapped = { kind: "list", addresses: [{ kind: "none" }, rle(11, 12)] };
    for (const [id, address] of [rle(13, 12), wrapped].entries()) {
      etr.register(server, record("(*, 232.1.1.1)", address), { flags: MERGE, identity: identityOf(id) });
    }
    const members = "rle(192.0.2.11, 192.0.2.12, 192.0.2.13)";
    expect(etr.lig(server, "(10.0.0.1, 232.1.1.1)")).toEqual([`(0.0.0.0/0, 232.1.1.1/32) ${members}`]);
    expect(etr.lig(server, "232.1.1.1")).toEqual([`232.1.1.1/32 ${members}`]);
  });

  test.each([
    ["three minutes, whatever its TTL", PROXY, 1, 180_000],
    ["its TTL with the T bit", PROXY | RegisterFlag.useTtl, 1, 60_000],
    ["a longer TTL with the T bit", PROXY | RegisterFlag.useTtl, 10, 600_000],
    ["a TTL in seconds with the T bit", PROXY | RegisterFlag.useTtl, 0x80000005, 5000],
  ])("a registration lasts %s", (_, flags, ttl, lifetime) => {
    const { sim, server, etr } = setUp();
    etr.register(server, { ...A, ttl }, { flags });
    sim.run(lifetime - 100);
    expect(Object.keys(server.table)).toHaveLength(1);
    sim.run(200);
    expect(server.table).toEqual({});
  });

  test("names, MAC addresses and unknown LCAF locators register and resolve", () => {
    const { server, etr } = setUp();
    const geo = { kind: "lcaf", head: 0x00000500, body: hex("0102030405") };
    etr.register(server, [record("'host.a'", "2001:db8:f::2"), record("[7]00:11:22:aa:bb:cc", geo)]);
    expect(etr.lig(server, "'host.a.b'")).toEqual(["'host.a' 2001:db8:f::2"]);
    expect(etr.ask(server, "[7]00:11:22:aa:bb:cc").records[0].locators[0].address).toEqual(geo);
  });

  test("past the limit a Map-Register is refused whole, and refreshes still work", () => {
    const { server, etr } = setUp({ limits: { registrations: 2 } });
    const records = range(3).map((n) => record(`10.1.${n}.0/24`, "192.0.2.11"));
    const results = [records.slice(0, 1), records, records.slice(0, 2), records.slice(0, 2)].map((each) =>
      Boolean(etr.register(server, each)),
    );
    expect([results, server.drops]).toEqual([[true, false, true, true], { "table-full": 1 }]);
  });
});

describe("bad packets", () => {
  test("a flood is counted in full and logged once in ten seconds", () => {
    const { sim, server, etr } = setUp();
    for (const _ of range(150)) etr.exchange(server, hex("38"), 100);
    sim.run(10);
    expect(server.drops).toEqual({ truncated: 150 });
    expect(server.logs.filter(({ reason }) => reason === "truncated")).toHaveLength(2);
  });

  test("mutated messages never reach an internal error or the store", () => {
    const { sim, server, etr } = setUp();
    const samples = [
      etr.mapRegister(A, { identity: identityOf(1) }),
      etr.ecm("[7]10.1.0.1"),
      etr.ecm("'host.a'"),
    ];
    for (const n of range(15_000)) {
      const sample = samples[n % samples.length];
      const at = sim.random.u32() % sample.length;
      // Without its inner checksum a mutated ECM gets as far as the Map-Resolver.
      const bytes = sample[0] === 0x80 ? sample.with(30, 0).with(31, 0) : sample;
      etr.exchange(server, bytes.with(at, bytes[at] ^ (1 + (sim.random.u32() % 255))), 1);
    }
    expect(server.drops).not.toHaveProperty("internal-error");
    expect(server.table).toEqual({});
    expect(etr.register(server, A)).toBeDefined();
  });

  test("a source over its rate is refused while others are served", () => {
    const { sim, server, etr, second } = setUp({ limits: { "per-source-rate": 10 } });
    for (const _ of range(100)) etr.send(server, etr.ecm("10.1.0.1"));
    expect(second.lig(server, "10.1.0.1")).toBeDefined();
    expect([etr.inbox.length, server.drops]).toEqual([20, { "rate-limited": 80 }]);
    sim.run(100);
    expect(etr.lig(server, "10.1.0.1")).toBeDefined();
  });
});
