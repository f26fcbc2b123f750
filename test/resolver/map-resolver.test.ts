import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { covers, ipEid, withLength } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { RequestFlag } from "../../wire/map-request.ts";
import { KEY, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const NO_PROXY = { flags: RegisterFlag.wantMapNotify };
const at = (eid, fields) => record(eid, "192.0.2.11", fields);

function setUp(settings = { sites: SITES }) {
  const sim = new Sim();
  const server = sim.start({ rloc: ["192.0.2.1", "2001:db8:f::1"], ...settings });
  return { sim, server, etr: sim.peer("192.0.2.11"), itr: sim.peer("192.0.2.99", 40_000) };
}

test("a proxy reply has neither the A bit nor the L bit, and its locators are sorted", () => {
  const { server, etr, itr } = setUp();
  etr.register(server, record("10.1.0.0/24", ["2001:db8:f::2", "192.0.2.12", "192.0.2.11"]));
  expect(itr.lig(server, "10.1.0.9")).toEqual(["10.1.0.0/24 192.0.2.11 192.0.2.12 2001:db8:f::2"]);
  expect(itr.inbox[0].from.port).toBe(4342);
  const locator = { local: false, reachable: true };
  expect(itr.inbox[0].message.records[0]).toMatchObject({
    authoritative: false,
    ttl: 10,
    locators: [locator, locator, locator],
  });
});

describe("overlapping prefixes", () => {
  test("the example of RFC 9301 §5.5, with one TTL", () => {
    const { server, etr, itr } = setUp();
    etr.register(server, [
      at("2001:db8::/32"),
      at("2001:db8:1::/48"),
      at("2001:db8:1:1::/64"),
      at("2001:db8:1:2::/64", { ttl: 3 }),
    ]);
    const ask = (eid) =>
      itr.ask(server, eid).records.map(({ eid: prefix, ttl }) => `${formatEid(prefix)} ${ttl}`);
    expect(ask("2001:db8:1:1::1")).toEqual(["2001:db8:1:1::/64 10"]);
    expect(ask("2001:db8:1:5::5")).toEqual([
      "2001:db8:1::/48 3",
      "2001:db8:1:1::/64 3",
      "2001:db8:1:2::/64 3",
    ]);
  });

  test("where the more-specifics do not fit, the reply is the widest prefix that holds none", () => {
    const records = [at("10.1.0.0/16"), ...range(30).map((n) => at(`10.1.${n}.0/24`))];
    const small = setUp();
    small.etr.register(small.server, records);
    expect(small.itr.lig(small.server, "10.1.70.1")).toEqual(["10.1.64.0/18 192.0.2.11"]);
    const large = setUp({ sites: SITES, mtu: 1500 });
    large.etr.register(large.server, records);
    expect(large.itr.lig(large.server, "10.1.70.1")).toHaveLength(31);
  });

  test("a more-specific whose ETR answers for itself is neither answered for nor hidden", () => {
    const { server, etr, itr } = setUp();
    etr.register(server, at("10.1.0.0/16"));
    etr.register(server, at("10.1.0.0/24"), NO_PROXY);
    expect(itr.lig(server, "10.1.1.1")).toEqual(["10.1.1.0/24 192.0.2.11"]);
  });

  test("an ETR that answers for itself is not left to hide another's more-specific", () => {
    const { sim, server, etr, itr } = setUp();
    etr.register(server, at("10.1.0.0/24"), NO_PROXY);
    sim
      .peer("192.0.2.12")
      .register(server, record("10.1.0.128/25", "192.0.2.12"), { nonce: { high: 1, low: 0 } });
    expect(itr.lig(server, "10.1.0.1")).toEqual(["10.1.0.0/24 192.0.2.11", "10.1.0.128/25 192.0.2.12"]);
  });

  test("many records in one request get no more-specifics, and each counts against the ITR-RLOC's rate", () => {
    const { server, etr, itr } = setUp({ sites: SITES, limits: { "per-source-rate": 200 } });
    etr.register(server, [at("10.1.0.0/16"), ...range(15).map((n) => at(`10.1.${n}.0/24`))]);
    for (const _ of range(2)) etr.exchange(server, itr.ecm(Array(255).fill("10.1.200.1")));
    expect(itr.inbox.flatMap(({ message }) => message.records)).toHaveLength(255);
    expect(server.drops).toEqual({ "rate-limited": 1 });
  });

  test("a name that hides longer ones is answered, but not for keeping", () => {
    const { server, etr, itr } = setUp({ sites: [{ name: "names", key: KEY, prefixes: ["'h'"] }] });
    etr.register(server, at("'host.a'"));
    expect([itr.lig(server, "'host'"), itr.lig(server, "'hub'"), itr.lig(server, "'x'")].flat()).toEqual([
      "'host' negative 0",
      "'hub' negative 1",
      "'x' negative 15",
    ]);
  });

  test("whatever is registered, a reply is right for every address in it, and a negative one is the widest", () => {
    const prefix = fc
      .tuple(fc.nat(255), fc.integer({ min: 25, max: 32 }))
      .map(([n, length]) => ipEid(0, Uint8Array.of(10, 0, 0, n), length));
    const addresses = range(256).map((n) => ipEid(0, Uint8Array.of(10, 0, 0, n)));
    const longest = (records, eid) =>
      records.filter((each) => covers(each.eid, eid)).sort((a, b) => b.eid.length - a.eid.length)[0];
    const locatorOf = (each) => each?.locators[0]?.address.bytes.join(".");
    const registrations = fc.uniqueArray(prefix, {
      selector: formatEid,
      minLength: 1,
      maxLength: 90,
      size: "max",
    });
    const property = fc.property(registrations, fc.array(prefix, { minLength: 10 }), (held, asked) => {
      const { server, etr, itr } = setUp({ sites: [{ name: "s", key: KEY, prefixes: ["10.0.0.0/24"] }] });
      const truth = held.map((eid, n) => record(formatEid(eid), `192.0.2.${n + 100}`));
      etr.register(server, truth);
      for (const eid of asked) {
        const { records } = itr.ask(server, formatEid(eid));
        const [first] = records;
        expect(covers(first.eid, withLength(eid, 32))).toBe(true);
        expect(itr.inbox.at(-1).bytes.length).toBeLessThanOrEqual(548);
        const inside = addresses.filter((address) => covers(first.eid, address));
        expect(inside.map((each) => locatorOf(longest(records, each)))).toEqual(
          inside.map((each) => locatorOf(longest(truth, each))),
        );
        if (first.locators.length === 0)
          expect(held.some((each) => covers(withLength(first.eid, first.eid.length - 1), each))).toBe(true);
      }
    });
    fc.assert(property, { seed: 55, numRuns: 100 });
  });
});

describe("negative replies", () => {
  test.each([
    ["10.200.0.9", "10.128.0.0/9 negative 1"],
    ["10.1.1.1", "10.1.1.0/24 negative 1"],
    ["2001:db8::1", "2001:db8::/32 negative 1"],
    ["11.0.0.1", "11.0.0.0/8 negative 15"],
    ["192.168.0.1", "128.0.0.0/1 negative 15"],
    ["[5]10.1.0.1", "[5]0.0.0.0/0 negative 15"],
    ["8.0.0.0/6", "8.0.0.0/7 negative 15"],
    ["(*, 232.1.1.1)", "(0.0.0.0/0, 232.1.1.1/32) negative 15"],
  ])("%s gets %s", (eid, expected) => {
    const { server, etr, itr } = setUp();
    etr.register(server, at("10.1.0.0/24"));
    expect(itr.lig(server, eid)).toEqual([expected]);
    expect(itr.inbox[0].message.records[0].action).toBe(1);
  });

  test("a node with no sites denies everything at once", () => {
    const { server, itr } = setUp({});
    expect(itr.lig(server, ["10.1.0.1", "::1"])).toEqual(["0.0.0.0/0 negative 15", "::/0 negative 15"]);
  });
});

describe("forwarding to the ETR", () => {
  test("the ECM goes on unaltered, to the locator that registered", () => {
    const { server, etr, itr } = setUp();
    etr.register(server, record("10.1.0.0/24", ["192.0.2.10", "192.0.2.11"]), NO_PROXY);
    const ecm = itr.ecm("10.1.0.9");
    expect(itr.exchange(server, ecm)).toEqual([]);
    expect(etr.received("ecm").map(({ bytes }) => bytes)).toEqual([ecm]);
  });

  test("a request with several records is split", () => {
    const { server, etr, itr } = setUp();
    etr.register(server, at("10.1.0.0/24"), NO_PROXY);
    etr.register(server, at("10.2.0.0/24"));
    expect(itr.lig(server, ["10.1.0.9", "10.2.0.9"])).toEqual(["10.2.0.0/24 192.0.2.11"]);
    const { header, message } = etr.received("ecm")[0].message;
    expect([header.sourcePort, message.records]).toEqual([
      40_000,
      [{ eid: parseEid("10.1.0.9"), subscribe: false }],
    ]);
  });

  test("a request that keeps coming back is dropped", () => {
    const { server, etr, itr } = setUp();
    etr.register(server, at("10.1.0.0/24"), NO_PROXY);
    etr.onMessage = (_, { bytes }) => etr.send(server, bytes);
    itr.ask(server, "10.1.0.9", 60_000);
    expect(etr.received("ecm").length).toBeLessThan(6);
    expect(server.drops).toEqual({ loop: 1 });
  });
});

describe("where the reply goes", () => {
  const rlocs = (...texts) => ({ itrRlocs: texts.map((text) => ipAddress(parseIp(text))) });

  test("to the ITR-RLOC at the inner source port, in either family", () => {
    const { sim, server, itr } = setUp();
    const other = sim.peer("2001:db8:f::99", 40_000);
    sim.peer("192.0.2.50", 1234).exchange(server, itr.ecm("10.1.0.9", rlocs("2001:db8:f::99")));
    expect(other.received("map-reply")).toHaveLength(1);
  });

  test.each(["224.0.0.1", "255.255.255.255", "0.0.0.0", "127.0.0.1", "::1", "ff02::1", "::ffff:127.0.0.1"])(
    "never to %s",
    (address) => {
      const { sim, server, itr } = setUp();
      sim.trace = [];
      itr.exchange(server, itr.ecm("10.1.0.9", rlocs(address)));
      expect([sim.trace.length, server.drops]).toEqual([1, { "no-itr-rloc": 1 }]);
    },
  );

  test("an RLOC-probe inside an ECM gets none", () => {
    const { server, itr } = setUp();
    expect(itr.exchange(server, itr.ecm("10.1.0.9", { flags: RequestFlag.probe }))).toEqual([]);
    expect(server.drops).toEqual({ "probe-in-ecm": 1 });
  });
});
