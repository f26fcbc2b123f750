import { describe, expect, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { covers } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { eidAd, hasMac, kdf, open, protect, seal } from "../support/openssl-sec.ts";
import { brief, decode, encode, identityOf, KEY, ONE_SET, record, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";

const SECRET = "lookup-secret";
const OTK = Buffer.from("00112233445566778899aabbccddeeff", "hex");
const SIGNS = RegisterFlag.wantMapNotify | RegisterFlag.security;
const sec = (mode = "protect", more = {}) => ({ "lisp-sec": { key: SECRET, mode, ...more } });
const plainReply = (nonce, records) => encode((to) => writeMapReply(to, { flags: 0, nonce, records }));
const hex = (bytes) => Buffer.from(bytes).toString("hex");

async function lig(sim, node, eid, wait = 3000) {
  const asked = node.ask({ command: "lig", eid, refresh: true });
  sim.run(wait);
  const [result] = await asked;
  const [{ eid: prefix, locators, action }] = result.records;
  return `${prefix} ${locators.map(({ address }) => address).join(" ") || action}${result.protected ? " protected" : ""}`;
}

describe("a Map-Server, against OpenSSL", () => {
  function setUp(settings = sec()) {
    const sim = new Sim();
    const node = sim.start({ rloc: "192.0.2.1", sites: SITES, ...settings });
    return { sim, node, itr: sim.peer("192.0.2.7"), etr: sim.peer("192.0.2.8") };
  }

  test.each([
    [2, 2, 2, 2],
    [1, 1, 1, 1],
    [0, 0, 2, 2],
    [9, 1, 2, 1],
    [1, 9, 1, 2],
  ])("asked for HMAC %i and KDF %i, its proxy reply has %i and %i", (askedHmac, askedKdf, hmacId, kdfId) => {
    const { node, itr, etr } = setUp();
    etr.register(node, record("10.1.0.0/24", "192.0.2.8"));
    const [reply] = itr.exchange(
      node,
      protect(itr.ecm("10.1.0.9"), OTK, SECRET, { hmacId: askedHmac, kdfId: askedKdf }),
    );
    expect(reply.records.map(brief)).toEqual(["10.1.0.0/24 192.0.2.8"]);
    const ad = eidAd(["10.1.0.0/24"], OTK, { hmacId, kdfId });
    expect(hex(itr.inbox.at(-1).bytes)).toBe(
      hex(seal(plainReply(reply.nonce, reply.records), ad, kdf(OTK, kdfId), hmacId)),
    );
  });

  test("a negative reply is protected, and so is each answer to a request of several records", () => {
    const { node, itr } = setUp();
    const [reply] = itr.exchange(
      node,
      protect(itr.ecm(["10.1.0.9", "172.16.0.1"]), OTK, SECRET, { otkLength: 24 }),
    );
    expect(hex(reply.ad.eidAd.bytes)).toBe(hex(eidAd(["10.0.0.0/8", "128.0.0.0/1"], OTK)));
    expect(hasMac(Buffer.from(itr.inbox.at(-1).bytes), kdf(OTK))).toBe(true);
  });

  test("a protected reply with many more-specifics still fits the MTU", () => {
    const { node, itr, etr } = setUp();
    etr.register(node, record("10.1.0.0/16", "192.0.2.8"));
    for (let count = 1; count <= 20; count++) {
      etr.register(node, record(`10.1.${count}.0/24`, "192.0.2.9"));
      expect(itr.exchange(node, protect(itr.ecm("10.1.200.1"), OTK, SECRET))).toHaveLength(1);
    }
    const largest = Math.max(...itr.inbox.map(({ bytes }) => bytes.length));
    expect(largest).toBeLessThanOrEqual(548);
    expect(largest).toBeGreaterThan(500);
  });

  test("it forwards to an ETR under the key that the ETR registered with, and leaves the request unaltered", () => {
    const keys = [{ key: KEY }, { key: "second", "key-id": 5 }];
    const { node, itr, etr } = setUp({ ...sec(), sites: [{ name: "campus", keys, prefixes: "10.0.0.0/8" }] });
    etr.register(node, record("10.1.0.0/24", "192.0.2.8"), { flags: SIGNS, key: "second", keyId: 5 });
    const ecm = itr.ecm("10.1.0.9");
    expect(itr.exchange(node, protect(ecm, OTK, SECRET))).toEqual([]);
    const { head, otk, ad, inner } = open(etr.received("ecm")[0].bytes, "second");
    expect(head).toBe("8800000001000002001c0502");
    expect([otk, ad, inner].map(hex)).toEqual(
      [kdf(OTK), eidAd(["10.1.0.0/24"], OTK), ecm.subarray(4)].map(hex),
    );
  });

  test("RFC 9303 table 1: the E bit says that some ETR cannot sign, and a proxy never sets it", () => {
    const { sim, node, itr, etr } = setUp();
    const [other, third] = [sim.peer("192.0.2.5"), sim.peer("192.0.2.6")];
    const register = (peer, flags) =>
      peer.register(node, record("10.1.0.0/24", peer.address), {
        flags: flags | RegisterFlag.merge,
        identity: identityOf(peer.endpoint.ip[3]),
      });
    const ask = () => itr.exchange(node, protect(itr.ecm("10.1.0.9"), OTK, SECRET))[0];
    const cannot = hex(eidAd(["10.1.0.0/24"], OTK, { cantSign: true }));
    register(other, 0);
    const negative = ask();
    expect([negative.records.map(brief), hex(negative.ad.eidAd.bytes)]).toEqual([
      ["10.1.0.0/24 negative 1"],
      cannot,
    ]);
    register(etr, SIGNS);
    expect(ask()).toBeUndefined();
    expect(other.received("ecm")).toEqual([]);
    expect(hex(open(etr.received("ecm")[0].bytes, KEY).ad)).toBe(cannot);
    register(third, RegisterFlag.proxyReply);
    expect(hex(ask().ad.eidAd.bytes)).toBe(hex(eidAd(["10.1.0.0/24"], OTK)));
  });

  test("the E bit of one record does not spread to the others of its request", () => {
    const { node, itr, etr } = setUp();
    etr.register(node, record("10.1.0.0/24", etr.address), { flags: 0 });
    const replies = itr.exchange(node, protect(itr.ecm(["172.16.0.1", "10.1.0.9", "0.0.0.1"]), OTK, SECRET));
    expect(replies.map(({ records, ad }) => [records.length, ad.eidAd.etrCantSign])).toEqual([
      [1, false],
      [1, true],
      [1, false],
    ]);
  });

  test.each([
    ["10.0.0.0/8", "10.1.0.0/16", "10.9.0.1"],
    ["'corp'", "'corp.bank'", "'corp'"],
  ])(
    "the ETR of %s is not vouched for while another site has %s, whatever xTR-ID it takes",
    (outer, inner, asked) => {
      const sites = [
        { name: "outer", key: KEY, prefixes: outer },
        { name: "inner", key: "inner-secret", prefixes: inner },
      ];
      const { node, itr, etr } = setUp({ ...sec(), sites });
      const options = { flags: SIGNS, identity: identityOf(1) };
      etr.register(node, record(inner, "192.0.2.5"), { ...options, key: "inner-secret" });
      etr.register(node, record(outer, etr.address), options);
      const [{ records }] = itr.exchange(node, protect(itr.ecm(asked), OTK, SECRET));
      expect(etr.received("ecm")).toEqual([]);
      expect(records.filter(({ eid, ttl }) => ttl > 0 && covers(eid, parseEid(inner)))).toEqual([]);
    },
  );

  test.each([
    ["another key", "bad-mac", sec(), "wrong", {}],
    ["the site's key", "bad-mac", sec(), KEY, {}],
    ["an unknown key-id", "unknown-key-id", sec(), SECRET, { keyId: 3 }],
    ["its key in the clear", "algorithm-refused", sec(), undefined, {}],
    [
      "its key in the clear, from another than clear-otk-from",
      "algorithm-refused",
      sec("protect", { "clear-otk-from": "192.0.2.9" }),
      undefined,
      {},
    ],
    ["no lisp-sec block to meet", "unknown-key-id", {}, SECRET, {}],
    ["an OTK of another size", "unsupported", sec(), SECRET, { otkLength: 44 }],
  ])("a request with %s is dropped as %s", (_name, reason, settings, secret, options) => {
    const { node, itr } = setUp(settings);
    expect(itr.exchange(node, protect(itr.ecm("10.1.0.9"), OTK, secret, options))).toEqual([]);
    expect(node.drops).toEqual({ [reason]: 1 });
  });

  test("a Map-Resolver in clear-otk-from may send the key unwrapped", () => {
    const { node, itr } = setUp(sec("require", { "clear-otk-from": "192.0.2.7" }));
    itr.exchange(node, protect(itr.ecm("10.1.0.9"), OTK, undefined));
    expect(hasMac(Buffer.from(itr.inbox[0].bytes), kdf(OTK))).toBe(true);
  });

  test("require answers no plain lookup, bare or encapsulated, and still answers RLOC-probes", () => {
    const { sim, node, itr } = setUp({ ...sec("require"), eids: "10.1.0.0/24" });
    sim.run(100);
    const bare = (flags) =>
      itr.exchange(
        node,
        encode((to) => writeMapRequest(to, itr.mapRequest("10.1.0.9", { flags }))),
      );
    expect([itr.lig(node, "10.1.0.9"), bare(0)]).toEqual([undefined, []]);
    expect(node.drops).toEqual({ unprotected: 2 });
    expect(bare(RequestFlag.probe)).toHaveLength(1);
    const open = setUp();
    expect(open.itr.lig(open.node, "10.1.0.9")).toEqual(["10.0.0.0/8 negative 1"]);
  });
});

describe("an xTR, against OpenSSL", () => {
  function setUp(settings = sec()) {
    const sim = new Sim();
    const server = sim.peer("192.0.2.1");
    const node = sim.start({ rloc: "192.0.2.2", sites: SITES, "map-servers": server.address, ...settings });
    const lookUp = (eid) => {
      node.system.itr.resolve(parseEid(eid), () => undefined);
      sim.run(10);
      const { bytes, message } = server.received("ecm").at(-1);
      return { nonce: message.message.nonce, ...open(bytes, SECRET) };
    };
    const answer = (bytes) => {
      server.exchange(node, bytes);
      return node.show("cache").map(({ eid, locators }) => `${eid} ${locators[0]?.address ?? "negative"}`);
    };
    return { sim, server, node, lookUp, answer };
  }
  const MAPPING = [record("10.1.0.0/24", "192.0.2.8")];

  test("the ETR sets the S bit only with a lisp-sec block", () => {
    const bits = [sec("answer"), {}].map((settings) => {
      const { sim, server } = setUp({ ...settings, eids: "10.2.0.0/24" });
      sim.run(10);
      return server.received("map-register")[0].bytes[0] & 4;
    });
    expect(bits).toEqual([4, 0]);
  });

  test("the ETR copies the EID-AD and signs with the MS-OTK, under its site's key alone", () => {
    const { sim, server, node } = setUp({ ...sec("require"), eids: "10.2.0.0/24" });
    const itr = sim.peer("192.0.2.7");
    const ad = eidAd(["10.2.0.0/24"], OTK);
    server.exchange(node, protect(itr.ecm("10.2.0.9"), kdf(OTK), SECRET, { ad }));
    server.exchange(node, protect(itr.ecm("10.3.0.9"), kdf(OTK), KEY, { ad }));
    expect([itr.inbox, node.drops]).toEqual([[], { "bad-mac": 1, "not-our-eid": 1 }]);
    server.exchange(node, protect(itr.ecm("10.2.0.9"), kdf(OTK), KEY, { ad }));
    const [{ bytes, message }] = itr.inbox;
    expect(message.records.map(brief)).toEqual(["10.2.0.0/24 192.0.2.2"]);
    expect(hex(bytes)).toBe(hex(seal(plainReply(message.nonce, message.records), ad, kdf(OTK))));
  });

  test("the ITR sends a new key with each lookup, and takes its reply once", () => {
    const { node, lookUp, answer } = setUp();
    const { head, otk, ad, nonce } = lookUp("10.1.0.9");
    expect([head, hex(ad)]).toEqual(["8800000001000002001c0002", "00040002"]);
    expect(hex(lookUp("10.5.0.9").otk)).not.toBe(hex(otk));
    const reply = seal(plainReply(nonce, MAPPING), eidAd(["10.1.0.0/24"], otk), kdf(otk));
    expect(answer(reply)).toEqual(["10.1.0.0/24 192.0.2.8"]);
    answer(reply);
    expect(node.drops).toEqual({ "unexpected-reply": 1 });
  });

  test.each([
    ["no protection", "unprotected", (reply) => reply],
    ["only the S bit", "unprotected", (reply) => reply.with(0, 0x22)],
    [
      "an EID-AD that the ETR made",
      "bad-mac",
      (reply, otk) => seal(reply, eidAd(["10.1.0.0/24"], kdf(otk)), kdf(otk)),
    ],
    ["a wrong PKT HMAC", "bad-mac", (reply, otk) => seal(reply, eidAd(["10.1.0.0/24"], otk), otk)],
    [
      "another HMAC than it asked for",
      "algorithm-refused",
      (reply, otk) => seal(reply, eidAd(["10.1.0.0/24"], otk), kdf(otk), 1),
    ],
    [
      "another KDF than it asked for",
      "algorithm-refused",
      (reply, otk) => seal(reply, eidAd(["10.1.0.0/24"], otk, { kdfId: 1 }), kdf(otk, 1)),
    ],
  ])("the ITR drops a reply with %s as %s, and still takes the true one", (_name, reason, forge) => {
    const { node, lookUp, answer } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    expect(answer(forge(plainReply(nonce, [record("10.1.0.0/24", "192.0.2.66")]), otk))).toEqual([]);
    expect(node.drops).toEqual({ [reason]: 1 });
    expect(answer(seal(plainReply(nonce, MAPPING), eidAd(["10.1.0.0/24"], otk), kdf(otk)))).toEqual([
      "10.1.0.0/24 192.0.2.8",
    ]);
  });

  test("no bit of a protected reply can be changed", () => {
    const { server, node, lookUp, sim } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    const reply = seal(plainReply(nonce, MAPPING), eidAd(["10.1.0.0/24"], otk), kdf(otk));
    for (let bit = 0; bit < reply.length * 8; bit++)
      server.send(node, reply.with(bit >> 3, reply[bit >> 3] ^ (1 << (bit & 7))));
    sim.run(10);
    expect(node.show("cache")).toEqual([]);
    expect(Object.values(node.drops).reduce((a, b) => a + b)).toBeGreaterThanOrEqual(reply.length * 8 - 1);
  });

  test.each([
    ["a wider prefix is cut down", ["10.0.0.0/8"], ["10.1.0.0/24"]],
    [
      "what lies beside the prefix goes, and what lies inside stays",
      ["10.2.0.0/24", "10.1.0.0/24", "10.1.0.128/25", "10.0.0.0/8"],
      ["10.1.0.0/24", "10.1.0.128/25"],
    ],
  ])("overclaiming: %s", (_name, claimed, cached) => {
    const { node, lookUp, answer } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    const reply = plainReply(
      nonce,
      claimed.map((eid) => record(eid, "192.0.2.8")),
    );
    expect(answer(seal(reply, eidAd(["10.1.0.0/24"], otk), kdf(otk)))).toEqual(
      cached.map((eid) => `${eid} 192.0.2.8`),
    );
    expect(node.drops).toEqual({ overclaim: 1 });
  });

  test("after a signed E bit the ITR asks plainly, and believes the answer for the signed prefix alone", () => {
    const { sim, server, node, lookUp, answer } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    const denial = seal(
      plainReply(nonce, [record("10.1.0.0/24")]),
      eidAd(["10.1.0.0/24"], otk, { cantSign: true }),
      kdf(otk),
    );
    expect([answer(denial), answer(denial)]).toEqual([[], []]);
    sim.run(1000);
    expect(server.received("ecm").map(({ message }) => Boolean(message.header.ad))).toEqual([true, false]);
    expect(answer(plainReply(nonce, [record("0.0.0.0/0", "192.0.2.8")]))).toEqual(["10.1.0.0/24 192.0.2.8"]);
    expect(node.drops).toEqual({ overclaim: 1 });
  });

  test("an E bit over several prefixes is no reason to fall back", () => {
    const { lookUp, answer } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    const prefixes = ["10.1.0.0/24", "10.66.0.0/24"];
    const reply = plainReply(
      nonce,
      prefixes.map((eid) => record(eid)),
    );
    expect(answer(seal(reply, eidAd(prefixes, otk, { cantSign: true }), kdf(otk)))).toEqual([
      "10.1.0.0/24 negative",
    ]);
  });

  test("the signed end of a subscription, which anyone can ask for, is no answer and empties no cache", () => {
    const { node, lookUp, answer } = setUp({ ...sec("require"), pubsub: { key: "pubsub-secret" } });
    const notify = (nonce, records) => answer(signed("map-notify", records, { nonce, key: "pubsub-secret" }));
    const end = record("0.0.0.0/0", [], { ttl: 0, action: 1 });
    notify(lookUp("10.1.0.9").nonce, MAPPING);
    const { nonce } = lookUp("10.2.0.9");
    expect(notify(nonce, end)).toEqual(["10.1.0.0/24 192.0.2.8"]);
    expect(notify(nonce, record("10.2.0.0/24", "192.0.2.9"))).toHaveLength(2);
    expect(notify({ ...nonce, low: nonce.low + 1 }, end)).toEqual(["10.1.0.0/24 192.0.2.8"]);
    expect(node.drops).toEqual({});
  });

  test("an ETR that is vouched for elsewhere cannot answer for the EID", () => {
    const { node, lookUp, answer } = setUp();
    const { otk, nonce } = lookUp("10.1.0.9");
    const reply = plainReply(nonce, [record("10.0.0.0/8", "192.0.2.66"), ...MAPPING]);
    expect(answer(seal(reply, eidAd(["10.66.0.0/24"], otk), kdf(otk)))).toEqual([]);
    expect(node.drops).toEqual({ overclaim: 1, "reply-not-covering": 1 });
  });
});

describe.each(["push", "pull"])("in %s mode", (mode) => {
  const ADDRESSES = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
  const DECENT = {
    push: { mode, group: "233.252.1.1", key: "group-secret", seeds: "192.0.2.1" },
    pull: { mode, domain: "ms.example.com", modulus: 3, "lookup-lengths": { "10.0.0.0/8": 24 } },
  }[mode];

  function setUp(settings, sim = new Sim()) {
    sim.trace = [];
    for (const [index, address] of ADDRESSES.entries()) sim.publish(`${index}.ms.example.com`, address);
    const nodes = ADDRESSES.map((rloc, index) => {
      const eids = [`10.${index + 1}.0.0/24`, { prefix: `10.${index + 1}.1.0/24`, "proxy-reply": false }];
      return sim.start({ rloc, sites: SITES, decent: DECENT, eids, ...settings(index) });
    });
    sim.run(5000);
    return { sim, nodes };
  }

  test.each([
    ["alone", {}],
    ["with PubSub", { pubsub: { key: "pubsub-secret" } }],
  ])(
    "require, %s: every member and an outside ITR get every EID, from proxies and ETRs",
    async (_name, more) => {
      const { sim, nodes } = setUp(() => ({ ...sec("require"), ...more }));
      const outsider = sim.start({
        rloc: "192.0.2.9",
        "map-resolvers": "192.0.2.2",
        ...sec("require"),
        ...more,
      });
      for (const node of [...nodes, outsider])
        for (const [index, address] of ADDRESSES.entries())
          for (const third of [0, 1])
            expect(await lig(sim, node, `10.${index + 1}.${third}.9`, 50)).toBe(
              `10.${index + 1}.${third}.0/24 ${address} protected`,
            );
      expect(await lig(sim, outsider, "172.16.0.1")).toMatch(/natively-forward protected$/);
      outsider.stop();
      sim.run(100);
      expect(nodes.map(({ drops }) => drops)).toEqual([{}, {}, {}]);
      const ecms = sim.trace
        .filter(({ bytes, to }) => to.port === 4342 && bytes[0] >> 4 === 8)
        .map(({ bytes }) => decode(bytes));
      expect(new Set(ecms.map(({ header }) => header.ad?.otk.wrapId))).toEqual(new Set([2]));
    },
  );

  test("an outside ITR may have a key of its own, which members do not pass on", async () => {
    const keys = [{ key: SECRET }, { key: "branch-secret", "key-id": 7 }];
    const { sim } = setUp((index) =>
      index === 0 ? { "lisp-sec": { keys, mode: "require" } } : sec("require"),
    );
    const outsider = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.1", "lisp-sec": keys[1] });
    for (const [index, address] of ADDRESSES.entries())
      expect(await lig(sim, outsider, `10.${index + 1}.1.9`, 50)).toBe(
        `10.${index + 1}.1.0/24 ${address} protected`,
      );
  });

  test.each([
    ["protect", {}, "192.0.2.8"],
    ["protect", { pubsub: { key: "pubsub-secret" } }, "192.0.2.8"],
    ["require", {}, "drop-policy-denied protected"],
  ])("%s %j: an EID whose ETR cannot sign gives %s", async (policy, more, expected) => {
    const { sim, nodes } = setUp(() => ({ ...sec(policy), ...more }));
    sim.start({
      rloc: "192.0.2.8",
      sites: SITES,
      "map-servers": "192.0.2.1",
      eids: [{ prefix: "10.8.0.0/24", "proxy-reply": false }],
    });
    const outsider = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.2", ...sec(policy), ...more });
    sim.run(1000);
    for (const node of [...nodes, outsider])
      expect(await lig(sim, node, "10.8.0.9", 1100)).toBe(`10.8.0.0/24 ${expected}`);
  });

  test("members that only answer work beside members that know nothing of it, and beside those that protect", async () => {
    for (const other of [{}, sec("protect")]) {
      const { sim, nodes } = setUp((index) => (index === 1 ? other : sec("answer")));
      for (const node of nodes)
        for (const [index, address] of ADDRESSES.entries())
          expect(await lig(sim, node, `10.${index + 1}.1.9`, 50)).toContain(
            `10.${index + 1}.1.0/24 ${address}`,
          );
    }
  });
});

test("a Map-Server that learns a registration by SCSP knows that its ETR can sign", async () => {
  const sim = new Sim();
  const server = (rloc, peers) =>
    sim.start({ rloc, sites: SITES, scsp: { key: "sync", peers }, ...sec("require") });
  server("192.0.2.1", "192.0.2.2");
  server("192.0.2.2", "192.0.2.1");
  const eids = [{ prefix: "10.8.0.0/24", "proxy-reply": false }];
  sim.start({ rloc: "192.0.2.8", sites: SITES, "map-servers": "192.0.2.1", eids, ...sec() });
  const itr = sim.start({ rloc: "192.0.2.9", "map-resolvers": "192.0.2.2", ...sec("require") });
  sim.run(5000);
  expect(await lig(sim, itr, "10.8.0.9")).toBe("10.8.0.0/24 192.0.2.8 protected");
});

test.each([
  ["protect", "10.8.0.0/24 192.0.2.8", false],
  ["answer", "10.8.0.9/32 negative 1", true],
])("a Map-Resolver in mode %s that asks in a client's place vouches for %s", (mode, expected, cantSign) => {
  const sim = new Sim();
  const decent = ONE_SET;
  sim.publish("0.ms.example.com", "192.0.2.8");
  sim.start({ rloc: "192.0.2.8", sites: SITES, decent, eids: "10.8.0.0/24", ...sec() });
  const resolver = sim.start({ rloc: ["192.0.2.1", "2001:db8:f::1"], sites: SITES, decent, ...sec(mode) });
  sim.run(1000);
  const itr = sim.peer("2001:db8:f::7");
  const ecm = itr.ecm("10.8.0.9", { itrRlocs: [ipAddress(parseIp(itr.address))] });
  const [reply] = itr.exchange(resolver, protect(ecm, OTK, SECRET));
  expect(reply.records.map(brief)).toEqual([expected]);
  expect(hex(reply.ad.eidAd.bytes)).toBe(hex(eidAd([expected.split(" ")[0]], OTK, { cantSign })));
});

test("the lisp-sec key may not be a site's", () => {
  expect(() => new Sim().start({ rloc: "192.0.2.1", sites: SITES, "lisp-sec": { key: KEY } })).toThrow(
    /lisp-sec: "campus" has this key too/,
  );
});
