import { describe, expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { OTK, plainReply, SECRET, sec } from "../support/lisp-sec.ts";
import { eidAd, kdf, open, protect, seal } from "../support/openssl-sec.ts";
import { brief, KEY, record, SITES, signed } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { toHex } from "../support/tools.ts";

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
    expect(toHex(bytes)).toBe(toHex(seal(plainReply(message.nonce, message.records), ad, kdf(OTK))));
  });

  test("the ITR sends a new key with each lookup, and takes its reply once", () => {
    const { node, lookUp, answer } = setUp();
    const { head, otk, ad, nonce } = lookUp("10.1.0.9");
    expect([head, toHex(ad)]).toEqual(["8800000001000002001c0002", "00040002"]);
    expect(toHex(lookUp("10.5.0.9").otk)).not.toBe(toHex(otk));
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
