import { describe, expect, test } from "vitest";
import { ipAddress, NO_ADDRESS } from "../../wire/address.ts";
import { Key, verify } from "../../wire/auth.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { nextNonce } from "../../wire/header.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { brief, identityOf, nonceOf, record, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

const SECRET = "pubsub-secret";
const pubsub = { key: SECRET };
const at = (eid, n = 11, fields = {}) => record(eid, `192.0.2.${n}`, fields);

describe("as Map-Server", () => {
  function setUp(settings = {}) {
    const sim = new Sim();
    const server = sim.start({ rloc: "192.0.2.1", sites: SITES, pubsub, ...settings });
    const [etr, itr] = [sim.peer("192.0.2.11"), sim.peer("192.0.2.99", 40_000)];
    itr.onMessage = (message, packet) =>
      message.type === "map-notify" && itr.acknowledge({ ...packet, message }, SECRET);
    etr.register(server, at("10.1.0.0/16"));
    const subscribe = (eid, nonce, fields) => {
      const records = [{ eid: parseEid(eid), subscribe: true }];
      return itr.exchange(
        server,
        itr.ecm([], { records, nonce: nonceOf(nonce), identity: identityOf(9), ...fields }),
      );
    };
    const unsubscribe = (eid, nonce) => subscribe(eid, nonce, { itrRlocs: [NO_ADDRESS] });
    /** What the ITR has been sent since this was last called. */
    const heard = () =>
      itr.inbox
        .splice(0)
        .map(({ message }) => `${message.nonce.low}: ${message.records.map(brief).join(", ")}`);
    return { sim, server, etr, itr, subscribe, unsubscribe, heard };
  }

  test("a subscription is confirmed, and each change is published under the next nonce", () => {
    const { server, etr, subscribe, heard } = setUp();
    const [confirmation] = subscribe("10.1.0.9", 50);
    expect([confirmation.type, verify(confirmation, new Key(0, SECRET))?.algorithm]).toEqual([
      "map-notify",
      2,
    ]);
    etr.register(server, at("10.1.0.0/16"));
    etr.register(server, at("10.2.0.0/16"));
    etr.register(server, at("10.0.0.0/8"));
    etr.register(server, at("10.1.5.0/24", 12));
    etr.register(server, at("10.1.0.0/16", 13));
    etr.register(server, at("10.1.5.0/24", 12, { ttl: 0 }));
    expect(heard()).toEqual([
      "50: 10.1.0.0/16 192.0.2.11",
      "51: 10.1.5.0/24 192.0.2.12",
      "52: 10.1.0.0/16 192.0.2.13, 10.1.5.0/24 192.0.2.12",
      "53: 10.1.5.0/24 negative 0",
    ]);
  });

  test("a subscriber hears of an expiry, and outlives the mapping and its TTL", () => {
    const { sim, server, etr, subscribe, heard } = setUp();
    subscribe("10.1.0.9", 50);
    sim.run(3_600_000);
    etr.register(server, at("10.1.0.0/16", 12));
    expect(heard().slice(1)).toEqual(["51: 10.1.0.0/16 negative 0", "52: 10.1.0.0/16 192.0.2.12"]);
  });

  test("a subscription to a hole lasts 15 minutes, and hears of what fills or covers it", () => {
    const { sim, server, etr, subscribe, heard } = setUp();
    subscribe("10.200.0.1", 50);
    subscribe("2001:db8::1", 70);
    etr.register(server, at("10.0.0.0/8", 12));
    expect(heard()).toEqual([
      "50: 10.128.0.0/9 negative 1",
      "70: 2001:db8::/32 negative 1",
      "51: 10.128.0.0/9 192.0.2.12",
    ]);
    sim.run(15 * 60_000);
    expect(server.show("subscribers").map(({ eid }) => eid)).toEqual(["10.128.0.0/9"]);
  });

  test("a subscription to a range is told of everything in it", () => {
    const { server, etr, subscribe, heard } = setUp();
    etr.register(server, at("10.7.0.0/24"));
    subscribe("10.0.0.0/8", 50);
    expect(heard()).toEqual([
      "50: 10.0.0.0/16 negative 1",
      "51: 10.1.0.0/16 192.0.2.11",
      "52: 10.7.0.0/24 192.0.2.11",
    ]);
  });

  test("without a right Map-Notify-Ack it retransmits to each ITR-RLOC in turn, and then gives up and says so", () => {
    const { sim, server, itr, subscribe } = setUp();
    const second = sim.peer("192.0.2.98", 40_000);
    itr.onMessage = (message, packet) => itr.acknowledge({ ...packet, message }, "wrong");
    subscribe("10.1.0.9", 50, { itrRlocs: [itr, second].map(({ address }) => ipAddress(parseIp(address))) });
    sim.run(120_000);
    const times = ({ inbox }) => inbox.map(({ time }) => Math.round(time / 1000));
    expect([times(itr), times(second)]).toEqual([
      [0, 6, 15, 51, 54],
      [3, 9, 27],
    ]);
    expect(itr.inbox.at(-1).message).toMatchObject({
      nonce: nonceOf(50),
      records: [{ action: 5, locators: [] }],
    });
    expect(server.show("subscribers")).toEqual([]);
  });

  test("changes that come while one is unacknowledged are sent after it, as they stand by then", () => {
    const { sim, server, etr, subscribe, heard } = setUp();
    subscribe("10.1.0.9", 50);
    sim.cut = ({ to }) => to.port === 40_000;
    for (const n of [12, 13, 14]) etr.register(server, at("10.1.0.0/16", n));
    sim.cut = () => false;
    sim.run(3000);
    expect(heard().slice(1)).toEqual(["51: 10.1.0.0/16 192.0.2.12", "52: 10.1.0.0/16 192.0.2.14"]);
  });

  test("unsubscribing is confirmed and ends it, and neither request can be replayed", () => {
    const { server, etr, subscribe, unsubscribe, heard } = setUp();
    subscribe("10.1.0.9", 50);
    expect([subscribe("10.1.0.9", 50), unsubscribe("10.1.0.0/16", 50)]).toEqual([[], []]);
    unsubscribe("10.1.0.0/16", 60);
    subscribe("10.1.0.9", 55);
    etr.register(server, at("10.1.0.0/16", 12));
    expect([heard().slice(1), server.drops]).toEqual([["60: 10.1.0.0/16 negative 0"], { replay: 3 }]);
  });

  test("unsubscribing from a more-specific leaves the rest", () => {
    const { server, etr, subscribe, unsubscribe, heard } = setUp();
    subscribe("10.1.0.9", 50);
    unsubscribe("10.1.5.0/24", 60);
    etr.register(server, [at("10.1.5.0/24"), at("10.1.6.0/24")]);
    expect(heard().slice(2)).toEqual(["51: 10.1.6.0/24 192.0.2.11"]);
  });

  test("over the limit, without a key or without proxy replies, it is an ordinary request", () => {
    const limited = setUp({ limits: { subscriptions: 2 } });
    expect(range(3).map((n) => limited.subscribe(`10.1.0.${n}`, 50)[0].type)).toEqual([
      "map-notify",
      "map-notify",
      "map-reply",
    ]);
    expect(setUp({ pubsub: undefined }).subscribe("10.1.0.9", 50)[0].type).toBe("map-reply");
    const { server, etr, subscribe } = setUp();
    etr.register(server, at("10.1.0.0/16"), { flags: RegisterFlag.wantMapNotify });
    expect([subscribe("10.1.0.9", 50), etr.received("ecm").length]).toEqual([[], 1]);
  });
});

describe("as ITR", () => {
  const cacheOf = (node) => node.show("cache").map(({ eid, locators }) => `${eid} ${locators[0]?.address}`);

  function withMockServer() {
    const sim = new Sim();
    const server = sim.peer("192.0.2.1");
    const itr = sim.start({ rloc: "192.0.2.99", "map-resolvers": "192.0.2.1", pubsub });
    itr.system.itr.resolve(parseEid("10.1.0.9"), () => undefined);
    sim.run(10);
    const request = server.inbox[0].message.message;
    const publish = (nonce, records, options) =>
      server.exchange(itr, signed("map-notify", records, { key: SECRET, nonce, ...options }));
    return { sim, server, itr, request, publish };
  }

  test("a lookup subscribes, and publications are acknowledged and update the map-cache", () => {
    const { itr, request, publish } = withMockServer();
    expect(request).toMatchObject({
      records: [{ subscribe: true }],
      identity: { xtrId: expect.any(Uint8Array) },
    });
    const [ack] = publish(request.nonce, at("10.1.0.0/16"));
    expect([ack.type, ack.nonce, verify(ack, new Key(0, SECRET))?.algorithm]).toEqual([
      "map-notify-ack",
      request.nonce,
      2,
    ]);
    publish(nextNonce(request.nonce), [at("10.1.5.0/24", 12), at("10.1.6.0/24", 13), at("10.2.0.0/16", 66)]);
    expect(cacheOf(itr)).toEqual([
      "10.1.0.0/16 192.0.2.11",
      "10.1.5.0/24 192.0.2.12",
      "10.1.6.0/24 192.0.2.13",
    ]);
    publish(nextNonce(nextNonce(request.nonce)), at("10.1.0.0/16", 11, { ttl: 0 }));
    // What lies inside may still be right, so it is used while it is looked up again.
    expect(cacheOf(itr)).toEqual(["10.1.5.0/24 192.0.2.12", "10.1.6.0/24 192.0.2.13"]);
    expect(["10.1.5.0", "10.1.6.0"].map((eid) => itr.system.itr.isLookingUp(parseEid(eid)))).toEqual([
      true,
      true,
    ]);
  });

  test("a forged or replayed publication changes nothing", () => {
    const { itr, request, publish } = withMockServer();
    const [first, second] = [nextNonce(request.nonce), nextNonce(nextNonce(request.nonce))];
    publish(request.nonce, at("10.1.0.0/16"));
    publish(second, at("10.1.0.0/16", 12));
    const tries = [
      [first],
      [nextNonce(second), { key: "wrong" }],
      [nextNonce(second), { algorithm: 0 }],
      [{ ...second, high: second.high + 1 }],
    ];
    expect(tries.flatMap(([nonce, options]) => publish(nonce, at("10.1.0.0/16", 66), options))).toEqual([]);
    // A repeat of the last is acknowledged again, since the first acknowledgement may have been lost.
    expect(publish(second, at("10.1.0.0/16", 66))).toHaveLength(1);
    expect(cacheOf(itr)).toEqual(["10.1.0.0/16 192.0.2.12"]);
  });

  test("a Map-Notify that was signed for another's subscription does not move the nonce on", () => {
    const { itr, request, publish } = withMockServer();
    publish(request.nonce, at("10.1.0.0/16"));
    expect(publish(nextNonce(nextNonce(request.nonce)), at("10.2.0.0/16"))).toEqual([]);
    publish(nextNonce(request.nonce), at("10.1.0.0/16", 12));
    expect(cacheOf(itr)).toEqual(["10.1.0.0/16 192.0.2.12"]);
  });

  test("it stays subscribed for as long as a publication is cached", () => {
    const { sim, itr, request, publish } = withMockServer();
    publish(request.nonce, record("10.0.0.0/8", [], { ttl: 1 }));
    publish(nextNonce(request.nonce), at("10.1.0.0/16", 11, { ttl: 60 }));
    sim.run(3_500_000);
    expect(itr.show("subscriptions")).toHaveLength(1);
  });

  test("what was withdrawn from a range during an outage leaves the cache", () => {
    const sim = new Sim();
    const server = sim.start({
      rloc: "192.0.2.1",
      sites: SITES,
      pubsub,
      eids: [{ prefix: "10.1.0.0/16", ttl: 1440 }],
    });
    const itr = sim.start({
      rloc: "192.0.2.99",
      "map-resolvers": "192.0.2.1",
      pubsub: { ...pubsub, subscribe: ["10.0.0.0/8"] },
    });
    sim.run(100);
    expect(cacheOf(itr)).toContain("10.1.0.0/16 192.0.2.1");
    server.restart({ eids: ["10.0.1.0/24"] });
    sim.run(200_000);
    expect(cacheOf(itr)).not.toContain("10.1.0.0/16 192.0.2.1");
  });

  test("it unsubscribes once the answer has expired", () => {
    const { sim, server, itr, request, publish } = withMockServer();
    publish(request.nonce, at("10.1.0.0/16"));
    sim.run(620_000);
    expect(server.received("ecm")[1].message.message).toMatchObject({
      itrRlocs: [NO_ADDRESS],
      nonce: nextNonce(request.nonce),
    });
    expect(itr.show("subscriptions")).toEqual([]);
  });

  test.each([
    ["no PubSub", undefined, 10],
    ["another key", { key: "other" }, 2010],
  ])("a Map-Server with %s still answers, and is asked periodically", async (_, theirs, wait) => {
    const sim = new Sim();
    const server = sim.start({ rloc: "192.0.2.1", sites: SITES, eids: ["10.1.0.0/16"], pubsub: theirs });
    const itr = sim.start({
      rloc: "192.0.2.99",
      "map-resolvers": "192.0.2.1",
      pubsub: { ...pubsub, subscribe: ["10.1.0.9"] },
    });
    sim.run(wait);
    expect(cacheOf(itr)).toEqual(["10.1.0.0/16 192.0.2.1"]);
    sim.run(300_000);
    await server.add("10.1.0.0/24");
    sim.run(63_000);
    expect(cacheOf(itr)).toContain("10.1.0.0/24 192.0.2.1");
  });

  test("in pull mode a subscription follows its EID's set, survives a server's restart, and ends with the node", async () => {
    const sim = new Sim();
    sim.publish("0.ms.test", "192.0.2.1", "192.0.2.2");
    const decent = { mode: "pull", domain: "ms.test", modulus: 1, "lookup-lengths": { "10.0.0.0/8": 24 } };
    const start = (n, more) =>
      sim.start({ rloc: `192.0.2.${n}`, sites: SITES, decent, pubsub: { ...pubsub, ...more } });
    const [first, second, etr, itr] = [start(1), start(2), start(11), start(99, { subscribe: ["10.1.0.9"] })];
    sim.run(300_000);
    second.kill();
    const server = first.restart();
    sim.run(65_000);
    await etr.add("10.1.0.0/24");
    sim.run(10);
    expect(cacheOf(itr)).toEqual(["10.1.0.0/24 192.0.2.11"]);
    itr.stop();
    sim.run(10);
    expect(server.show("subscribers")).toEqual([]);
  });
});
