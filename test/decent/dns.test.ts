import { AUTHENTIC_DATA, decode, encode, TRUNCATED_RESPONSE } from "dns-packet";
import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";

const NAME = "0.ms.test";
const A = (data, ttl = 300, name = NAME) => ({ type: "A", name, data, ttl });
const CNAME = (name, data, ttl = 300) => ({ type: "CNAME", name, data, ttl });
const [FORMERR, SERVFAIL, NXDOMAIN] = [1, 2, 3];

/** `respond` gives the fields of each response to a query for A records; AAAA has none unless the server fails. */
function setUp(respond, settings = {}) {
  const sim = new Sim();
  const asked = [];
  const world = { respond };
  sim.dns = (bytes, how) => {
    const query = decode(Buffer.from(bytes));
    const [{ name, type }] = query.questions;
    const question = { ...how, name, query, time: sim.time.now };
    if (type === "A") asked.push(question);
    return [world.respond(question) ?? []].flat().map((fields) => {
      const answers = (fields.answers ?? []).filter(
        (answer) => answer.type === "CNAME" || answer.type === type,
      );
      return encode({ type: "response", id: query.id, questions: query.questions, ...fields, answers });
    });
  };
  const decent = {
    mode: "pull",
    domain: "ms.test",
    modulus: 1,
    "dns-servers": ["198.51.100.1", "198.51.100.2"],
    ...settings,
  };
  const node = sim.start({ rloc: "192.0.2.9", sites: SITES, eids: ["10.1.0.0/24"], decent });
  sim.run(20);
  return { sim, node, asked, world, set: (at = node) => at.show("sets")[0] };
}

const good = () => ({ answers: [A("192.0.2.1")] });

test.each([
  [5, "60s", 5],
  [300, "20s", 20],
  [0, "60s", 1],
  [300, "100ms", 1],
])("a TTL of %i with dns-refresh %s is looked up every %i s, with random ids", (ttl, refresh, seconds) => {
  const { sim, asked } = setUp(() => ({ answers: [A("192.0.2.1", ttl)] }), { "dns-refresh": refresh });
  sim.run(seconds * 3500);
  expect(asked.map(({ time }) => Math.round(time / 1000 / seconds))).toEqual([0, 1, 2, 3]);
  expect(new Set(asked.map(({ query }) => query.id)).size).toBe(4);
});

test("CNAMEs are followed within an answer and beyond it, and other names' records are ignored", () => {
  const { set } = setUp(({ name }) =>
    name === NAME
      ? {
          answers: [
            CNAME("B.test", "c.other"),
            CNAME("0.MS.test", "b.test"),
            A("192.0.2.66", 300, "evil.test"),
          ],
        }
      : { answers: [A("192.0.2.1", 300, "c.other")] },
  );
  expect(set()).toMatchObject({ servers: ["192.0.2.1"], problem: undefined });
});

test("a CNAME loop is an error", () => {
  const { sim, set } = setUp(({ name }) => ({ answers: [CNAME(name, name === NAME ? "b.test" : NAME)] }));
  sim.run(100);
  expect(set().problem).toMatch(/loop/);
});

test("a truncated answer is fetched over TCP, and EDNS is dropped for a server that refuses it", () => {
  const { set, asked } = setUp(({ tcp, query }) => {
    if (query.additionals.length > 0) return { flags: FORMERR };
    return tcp ? good() : { flags: TRUNCATED_RESPONSE, answers: [A("192.0.2.66")] };
  });
  expect(asked.map(({ tcp, query }) => [tcp, query.additionals[0]?.udpPayloadSize])).toEqual([
    [false, 1232],
    [false, undefined],
    [true, undefined],
  ]);
  expect(set().servers).toEqual(["192.0.2.1"]);
});

test("answers with another id or question are passed over while the real one is awaited", () => {
  const forged = { answers: [A("192.0.2.66")] };
  const { set } = setUp(({ query }) => [
    { ...forged, id: query.id ^ 1 },
    { ...forged, questions: [{ name: "1.ms.test", type: "A" }] },
    { ...forged, questions: [{ name: NAME, type: "TXT" }] },
    { ...forged, questions: [] },
    good(),
  ]);
  expect(set().servers).toEqual(["192.0.2.1"]);
});

test.each([
  ["silent", () => undefined],
  ["failing", () => ({ flags: SERVFAIL })],
])("a %s server is passed over, then and later", (_, fail) => {
  const { sim, set, asked } = setUp(({ server }) => (server === "198.51.100.1" ? fail() : good()));
  sim.run(130_000);
  expect(set().servers).toEqual(["192.0.2.1"]);
  expect(asked.map(({ server }) => server.at(-1))).toEqual(["1", "2", "2", "2"]);
});

test("SERVFAIL and silence keep the last good answer, even across a restart; NXDOMAIN does not", () => {
  const { sim, node, set, world } = setUp(good);
  world.respond = () => ({ flags: SERVFAIL });
  sim.run(3_600_000);
  expect(set()).toMatchObject({ servers: ["192.0.2.1"], problem: expect.stringMatching(/SERVFAIL/) });
  world.respond = () => undefined;
  const restarted = node.restart();
  sim.run(7000);
  expect(set(restarted)).toMatchObject({
    servers: ["192.0.2.1"],
    problem: expect.stringMatching(/does not answer/),
  });
  world.respond = () => ({ flags: NXDOMAIN });
  sim.run(40_000);
  expect(set(restarted)).toMatchObject({ servers: [], problem: "no such name (NXDOMAIN)" });
});

test("require-dnssec asks for the AD bit, and takes no answer without it", () => {
  const { sim, set, world, asked } = setUp(good, { "require-dnssec": true });
  expect([asked[0].query.flag_ad, set()]).toMatchObject([
    true,
    { servers: [], problem: expect.stringMatching(/AD bit/) },
  ]);
  world.respond = () => ({ ...good(), flags: AUTHENTIC_DATA });
  sim.run(1100);
  expect(set().servers).toEqual(["192.0.2.1"]);
});

test("when a set's records change, the ETR registers with the new server at once and leaves the old", () => {
  const { sim, world, node } = setUp(() => ({ answers: [A("192.0.2.1", 5)] }));
  const added = sim.peer("192.0.2.2");
  world.respond = () => ({ answers: [A("192.0.2.2", 5)] });
  sim.run(5000);
  expect(added.received("map-register")).toHaveLength(1);
  expect(node.show("registrations").map(({ server }) => server)).toEqual(["192.0.2.2"]);
});
