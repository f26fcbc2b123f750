import { describe, expect, test } from "vitest";
import { Key, verify } from "../../wire/auth.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { formatNonce } from "../../wire/header.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { brief, encode, KEY, PROXY, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

function setUp(settings = {}) {
  const sim = new Sim();
  const server = sim.peer("192.0.2.1");
  const xtr = sim.start({
    rloc: "192.0.2.11",
    sites: SITES,
    eids: ["10.1.0.0/24"],
    "map-servers": ["192.0.2.1"],
    ...settings,
  });
  const notify = (register, changes = {}) =>
    server.send(
      xtr,
      signed("map-notify", changes.records ?? register.records, { ...register, flags: 0, ...changes }),
    );
  return { sim, server, xtr, notify };
}

const states = (xtr) => xtr.show("registrations").map(({ state }) => state);
const seconds = (peer) => peer.inbox.map(({ time }) => Math.round(time / 1000));

describe("registering", () => {
  test("a Map-Register asks for proxy replies and a Map-Notify, and has an xTR-ID under its MAC", () => {
    const { sim, server } = setUp({
      rloc: [{ address: "2001:db8:f::b", priority: 2, weight: 7 }, "192.0.2.11"],
    });
    sim.run(10);
    const [{ message }] = server.inbox;
    expect(message).toMatchObject({ flags: PROXY, identity: { xtrId: expect.any(Uint8Array) } });
    expect(verify(message, new Key(0, KEY))).toMatchObject({
      algorithm: 2,
      macLength: 32,
      coverage: "whole",
    });
    expect(message.records.map(brief)).toEqual(["10.1.0.0/24 192.0.2.11 2001:db8:f::b"]);
    expect(message.records[0].locators[1]).toMatchObject({
      priority: 2,
      weight: 7,
      local: true,
      reachable: true,
    });
  });

  test.each([
    [{ legacy: true }, 1],
    [{ legacy: true, algorithm: "hmac-sha-256" }, 2],
    [{ algorithm: "hmac-sha-256-hkdf" }, 3],
  ])("a site with %o signs with algorithm %i", (site, algorithm) => {
    const { sim, server } = setUp({ sites: [{ ...SITES[0], ...site }] });
    sim.run(10);
    expect(verify(server.inbox[0].message, new Key(0, KEY)).algorithm).toBe(algorithm);
  });

  test("silence doubles the wait up to a minute, and each try has a fresh nonce (RFC 9301 §5.7)", () => {
    const { sim, server, xtr } = setUp();
    sim.run(250_000);
    expect(seconds(server)).toEqual([0, 1, 3, 7, 15, 31, 63, 123, 183, 243]);
    expect(new Set(server.inbox.map(({ message }) => formatNonce(message.nonce))).size).toBe(10);
    expect(states(xtr)).toEqual(["unanswered"]);
    expect(xtr.logs.filter(({ level }) => level === "warn")).toMatchObject([
      { server: "192.0.2.1", site: "campus" },
    ]);
  });

  test("once acknowledged it repeats each minute, and is registered only while acknowledgements last", () => {
    const { sim, server, xtr, notify } = setUp({ "map-servers": ["192.0.2.1", "192.0.2.2"] });
    server.onMessage = (register) => notify(register);
    sim.run(600_000);
    const gaps = seconds(server)
      .map((time, i, all) => time - all[i - 1])
      .slice(1);
    expect(gaps.length).toBeGreaterThanOrEqual(10);
    expect(gaps.filter((gap) => gap < 53 || gap > 61)).toEqual([]);
    expect(states(xtr)).toEqual(["registered", "unanswered"]);
    server.onMessage = () => undefined;
    sim.run(181_000);
    expect(states(xtr)).toEqual(["unanswered", "unanswered"]);
  });

  test.each([
    ["a wrong key", { key: "wrong" }, "bad-mac"],
    ["no MAC", { algorithm: 0 }, "bad-mac"],
    ["a weaker algorithm", { algorithm: 1 }, "bad-mac"],
    ["another nonce", { nonce: { high: 1, low: 1 } }, "unexpected-notify"],
  ])("a Map-Notify with %s registers nothing", (_, changes, reason) => {
    const { sim, server, xtr, notify } = setUp();
    server.onMessage = (register) => notify(register, changes);
    sim.run(500);
    expect([states(xtr), xtr.drops]).toEqual([["registering"], { [reason]: 1 }]);
  });

  test("a Map-Notify confirms every record that it lists, and no other", () => {
    const { sim, server, xtr, notify } = setUp({ eids: ["10.1.0.0/24", "10.2.0.0/24", "10.3.0.0/24"] });
    sim.run(10);
    notify(server.inbox[0].message, { records: server.inbox[0].message.records.slice(1) });
    sim.run(1500);
    expect(states(xtr)).toEqual(["unanswered", "registered", "registered"]);
    expect(server.inbox[1].message.records.map(brief)).toEqual(["10.1.0.0/24 192.0.2.11"]);
  });

  test("one EID that the Map-Server refuses does not hold the others back for long", () => {
    const sim = new Sim();
    const server = sim.start({ rloc: "192.0.2.1", sites: [{ ...SITES[0], prefixes: ["10.1.0.0/16"] }] });
    const eids = ["10.1.0.0/24", "10.2.0.0/24", "10.1.1.0/24", "10.1.2.0/24"];
    const xtr = sim.start({ rloc: "192.0.2.11", sites: SITES, eids, "map-servers": "192.0.2.1" });
    sim.run(60_000);
    expect(states(xtr)).toEqual(["registered", "unanswered", "registered", "registered"]);
    sim.run(600_000);
    expect(Object.keys(server.table)).toHaveLength(3);
  });

  test("a path slower than the first backoff still registers", () => {
    const { sim, server, xtr, notify } = setUp();
    sim.delay = 800;
    server.onMessage = (register) => notify(register);
    sim.run(1700);
    expect(states(xtr)).toEqual(["registered"]);
  });

  test.each([
    [undefined, 548],
    [1500, 1472],
  ])("with mtu %s, records are packed into %i bytes and paced", (mtu, room) => {
    const eids = range(2000).map((n) => `10.${n >> 8}.${n & 255}.0/24`);
    const { sim, server, notify } = setUp({ eids, mtu });
    server.onMessage = (register) => notify(register);
    sim.run(1);
    expect(server.inbox).toHaveLength(32);
    sim.run(100);
    expect(server.inbox.flatMap(({ message }) => message.records.map(({ eid }) => formatEid(eid)))).toEqual(
      eids,
    );
    const sizes = server.inbox.slice(0, -1).map(({ bytes }) => bytes.length);
    expect(sizes.filter((size) => size > room || size + 28 <= room)).toEqual([]);
  });

  test("nonces rise and the xTR-ID stays across a crash, even with the clock set back", () => {
    const { sim, server, xtr } = setUp();
    sim.run(5000);
    sim.time.wallOffset = 0;
    xtr.restart();
    sim.run(10);
    const [before, after] = server.inbox.slice(-2).map(({ message }) => message);
    expect(after.identity).toEqual(before.identity);
    expect(formatNonce(after.nonce) > formatNonce(before.nonce)).toBe(true);
  });
});

describe("withdrawing", () => {
  test("stopping sends TTL 0 until it is acknowledged", () => {
    const { sim, server, xtr, notify } = setUp();
    server.onMessage = (register) => server.inbox.length !== 2 && notify(register);
    sim.run(100);
    expect(xtr.stop()).toBeLessThan(300);
    expect(server.inbox.map(({ message }) => message.records[0].ttl)).toEqual([10, 0, 0]);
  });

  test("stopping does not wait for a Map-Server that never answered, nor long for one that has died", () => {
    const silent = setUp();
    silent.sim.run(100);
    expect(silent.xtr.stop()).toBeLessThan(10);
    const { sim, server, xtr, notify } = setUp();
    server.onMessage = (register) => register.records[0].ttl > 0 && notify(register);
    sim.run(100);
    expect(xtr.stop()).toBe(1500);
  });

  test("a late Map-Notify for a registration does not confirm its withdrawal", () => {
    const { sim, server, xtr, notify } = setUp();
    sim.run(10);
    xtr.system.registrar.remove(parseEid("10.1.0.0/24"));
    notify(server.inbox[0].message);
    sim.run(100);
    expect(states(xtr)).toEqual(["withdrawing"]);
    sim.run(300_000);
    expect(states(xtr)).toEqual([]);
  });
});

describe("answering", () => {
  test("without proxy replies the ETR answers through its Map-Server, with the A bit and its more-specifics", () => {
    const sim = new Sim();
    const server = sim.start({ rloc: "192.0.2.1", sites: SITES });
    const eids = ["10.1.0.0/16", "10.1.5.0/24"].map((prefix) => ({ prefix, "proxy-reply": false }));
    sim.start({ rloc: "192.0.2.11", sites: SITES, eids, "map-servers": "192.0.2.1" });
    sim.run(20);
    const itr = sim.peer("192.0.2.99", 40_000);
    const { records } = itr.ask(server, "10.1.0.9");
    expect(records.map(brief)).toEqual(["10.1.0.0/16 192.0.2.11", "10.1.5.0/24 192.0.2.11"]);
    expect(records[0]).toMatchObject({ authoritative: true, locators: [{ local: true }] });
    expect(itr.inbox[0].from.ip.join(".")).toBe("192.0.2.11");
  });

  test("an RLOC-probe is answered with the probed locator marked", () => {
    const { sim, xtr } = setUp({ rloc: ["192.0.2.11", "192.0.2.12"] });
    const itr = sim.peer("192.0.2.99");
    const probe = (eid) =>
      itr.exchange(
        "192.0.2.12",
        encode((to) => writeMapRequest(to, itr.mapRequest(eid, { flags: RequestFlag.probe }))),
      );
    expect(probe("10.1.0.0/24")).toMatchObject([
      { flags: 1 << 27, records: [{ locators: [{ probed: false }, { probed: true }] }] },
    ]);
    expect(itr.inbox[0].from.ip.join(".")).toBe("192.0.2.12");
    expect([probe("10.2.0.0/24"), xtr.drops]).toEqual([[], { "not-our-eid": 1 }]);
  });

  test("a request that the Map-Server sends here by mistake is not sent back", () => {
    const { sim, server, xtr } = setUp();
    server.exchange(xtr, sim.peer("192.0.2.99").ecm("10.2.0.1"));
    expect([server.received("ecm"), xtr.drops]).toEqual([[], { "not-our-eid": 1 }]);
  });

  test("EIDs with other flags go in a Map-Register of their own", () => {
    const { sim, server } = setUp({ eids: ["10.1.0.0/24", { prefix: "10.2.0.0/24", merge: true, ttl: 3 }] });
    sim.run(10);
    const sent = server.inbox.map(({ message }) => [message.flags, message.records[0].ttl]);
    expect(sent).toEqual([
      [PROXY, 10],
      [PROXY | RegisterFlag.merge, 3],
    ]);
  });
});
