import { describe, expect, test } from "vitest";
import { covers } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { RegisterFlag } from "../../wire/map-register.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { OTK, plainReply, SECRET, SIGNS, sec } from "../support/lisp-sec.ts";
import { eidAd, hasMac, kdf, open, protect, seal } from "../support/openssl-sec.ts";
import { brief, encode, identityOf, KEY, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { toHex } from "../support/tools.ts";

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
    expect(toHex(itr.inbox.at(-1).bytes)).toBe(
      toHex(seal(plainReply(reply.nonce, reply.records), ad, kdf(OTK, kdfId), hmacId)),
    );
  });

  test("a negative reply is protected, and so is each answer to a request of several records", () => {
    const { node, itr } = setUp();
    const [reply] = itr.exchange(
      node,
      protect(itr.ecm(["10.1.0.9", "172.16.0.1"]), OTK, SECRET, { otkLength: 24 }),
    );
    expect(toHex(reply.ad.eidAd.bytes)).toBe(toHex(eidAd(["10.0.0.0/8", "128.0.0.0/1"], OTK)));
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
    expect([otk, ad, inner].map(toHex)).toEqual(
      [kdf(OTK), eidAd(["10.1.0.0/24"], OTK), ecm.subarray(4)].map(toHex),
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
    const cannot = toHex(eidAd(["10.1.0.0/24"], OTK, { cantSign: true }));
    register(other, 0);
    const negative = ask();
    expect([negative.records.map(brief), toHex(negative.ad.eidAd.bytes)]).toEqual([
      ["10.1.0.0/24 negative 1"],
      cannot,
    ]);
    register(etr, SIGNS);
    expect(ask()).toBeUndefined();
    expect(other.received("ecm")).toEqual([]);
    expect(toHex(open(etr.received("ecm")[0].bytes, KEY).ad)).toBe(cannot);
    register(third, RegisterFlag.proxyReply);
    expect(toHex(ask().ad.eidAd.bytes)).toBe(toHex(eidAd(["10.1.0.0/24"], OTK)));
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
