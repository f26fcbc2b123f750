import { expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { brief, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";

function setUp(settings = {}) {
  const sim = new Sim();
  const resolvers = [sim.peer("192.0.2.1"), sim.peer("192.0.2.2")];
  const xtr = sim.start({ rloc: "192.0.2.11", "map-resolvers": ["192.0.2.1", "192.0.2.2"], ...settings });
  const outcomes = [];
  const resolve = (eid, wait = 10) => {
    xtr.system.itr.resolve(parseEid(eid), (outcome) =>
      outcomes.push(outcome.failure ?? outcome.records.map(brief)),
    );
    sim.run(wait);
  };
  const answerWith = (records, only = resolvers) => {
    for (const each of only) each.onMessage = ({ message }) => each.reply(xtr, message.nonce, records);
  };
  const cache = () => xtr.show("cache").map(({ eid }) => eid);
  const asked = () => resolvers.map(({ inbox }) => inbox.length);
  return { sim, resolvers, xtr, outcomes, resolve, answerWith, cache, asked };
}

const at = (eid, ttl = 10) => record(eid, "192.0.2.50", { ttl });

test("callers for one EID share one request, whose answer is cached for its TTL", () => {
  const { sim, outcomes, resolve, answerWith, cache, asked } = setUp();
  answerWith([at("10.1.0.0/24", 2)]);
  resolve("10.1.0.9", 0);
  resolve("10.1.0.9");
  expect([outcomes, asked()]).toEqual([
    [["10.1.0.0/24 192.0.2.50"], ["10.1.0.0/24 192.0.2.50"]],
    [1, 0],
  ]);
  sim.run(119_000);
  expect(cache()).toEqual(["10.1.0.0/24"]);
  sim.run(1000);
  expect(cache()).toEqual([]);
});

test("silence moves on to the next resolver, and later lookups start there", () => {
  const { resolvers, outcomes, resolve, answerWith, asked } = setUp();
  answerWith([at("10.0.0.0/8")], [resolvers[1]]);
  resolve("10.1.0.1", 1010);
  for (const eid of ["10.1.0.2", "10.1.0.3"]) resolve(eid);
  expect([outcomes.length, asked()]).toEqual([3, [1, 3]]);
});

test("after ten retransmissions a second apart it waits 30 seconds (RFC 9301 §5.3)", () => {
  const { outcomes, resolve, asked } = setUp();
  resolve("10.1.0.9", 10_500);
  expect([outcomes, asked()]).toEqual([[], [6, 5]]);
  resolve("10.1.0.9", 30_000);
  resolve("10.1.0.9", 1000);
  expect([outcomes, asked()]).toEqual([Array(3).fill("no Map-Resolver answers"), [6, 5]]);
  resolve("10.1.0.9");
  expect(asked()).toEqual([6, 6]);
});

test("only a reply with the nonce that covers the request counts, and only its own records are kept", () => {
  const { sim, resolvers, xtr, resolve, cache } = setUp();
  resolve("10.200.0.9");
  const [resolver] = resolvers;
  const { nonce } = resolver.inbox[0].message.message;
  resolver.reply(xtr, { ...nonce, high: nonce.high ^ 1 }, [at("10.200.0.0/16")]);
  resolver.reply(xtr, nonce, [record("11.128.0.0/9")]);
  resolver.reply(xtr, nonce, [at("[1]10.200.0.0/16")]);
  resolver.reply(xtr, nonce, [at("0.0.0.0/0"), at("10.200.0.0/16"), at("10.200.5.0/24"), at("10.9.0.0/16")]);
  resolver.reply(xtr, nonce, [at("10.200.0.0/24")]);
  sim.run(10);
  expect(cache()).toEqual(["10.200.0.0/16", "10.200.5.0/24"]);
  expect(xtr.drops).toEqual({ "unexpected-reply": 2, "reply-not-covering": 2 });
});

test("a TTL of 0 removes the entry, and does not let requests come faster than one a second", () => {
  const { resolve, answerWith, cache, asked } = setUp();
  answerWith([at("10.1.0.0/24")]);
  resolve("10.1.0.9", 1000);
  answerWith([at("10.1.0.0/24", 0)]);
  resolve("10.1.0.9");
  resolve("10.1.0.9");
  expect([cache(), asked()]).toEqual([[], [1, 1]]);
});

test("a covering entry never outlives its more-specifics, by expiry or by eviction", () => {
  const { sim, resolve, answerWith, cache } = setUp({ limits: { "cache-entries": 2 } });
  answerWith([at("10.1.0.0/16", 60), at("10.1.5.0/24", 1)]);
  resolve("10.1.0.9", 61_000);
  expect(cache()).toEqual([]);
  resolve("10.1.0.9");
  answerWith([at("10.2.0.0/16", 0xffffffff)]);
  resolve("10.2.0.9");
  expect(cache()).toEqual(["10.2.0.0/16"]);
  sim.run(24 * 3_600_000);
  expect(cache()).toEqual([]);
});

test("others are never answered from the cache", () => {
  const { sim, xtr, resolve, answerWith, cache } = setUp();
  answerWith([at("10.1.0.0/24")]);
  resolve("10.1.0.9");
  sim.cut = ({ from }) => from.ip[3] < 3;
  expect([cache(), sim.peer("192.0.2.99").lig(xtr, "10.1.0.9", 2000)]).toEqual([["10.1.0.0/24"], undefined]);
});

test("a Map-Server's own ITR asks in-process, and keeps no copy of the answer", () => {
  const { sim, xtr, outcomes, resolve, cache } = setUp({ "map-resolvers": [], sites: SITES });
  sim.trace = [];
  resolve("10.1.0.9");
  expect([outcomes, cache(), sim.trace]).toEqual([[["10.0.0.0/8 negative 1"]], [], []]);
  sim.peer("192.0.2.50").register(xtr, at("10.1.0.0/24"));
  resolve("10.1.0.9");
  expect([outcomes[1], cache()]).toEqual([["10.1.0.0/24 192.0.2.50"], []]);
});
