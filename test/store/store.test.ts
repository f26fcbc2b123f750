import fc from "fast-check";
import { expect, test } from "vitest";
import { MappingStore } from "../../store/store.ts";
import { covers, eidKey, ipEid, sameEid, withLength } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { record } from "../support/peer.ts";
import { SimTime } from "../support/sim-clock.ts";
import { range } from "../support/tools.ts";

const entryFor = (eid, fields) => ({
  origin: "registered",
  owner: "",
  record: { ...record("10.0.0.0/8", "192.0.2.1"), eid },
  merge: false,
  proxy: true,
  expires: Infinity,
  ...fields,
});

// Few distinct bytes, so that prefixes often nest and collide.
const byte = fc.constantFrom(0, 1, 0x80, 0xff);
const prefixes = fc
  .tuple(fc.constantFrom(0, 0, 7), fc.constantFrom(4, 4, 16), byte, byte, byte, fc.nat(128))
  .map(([iid, size, a, b, c, length]) => {
    const bytes = new Uint8Array(size).with(0, a).with(1, b).with(-1, c);
    return ipEid(iid, bytes, length % (size * 8 + 1));
  });

test("the store agrees with a naive table under puts, removals and expiry", () => {
  const step = fc.record({
    action: fc.constantFrom("put", "put", "put", "refresh", "remove", "wait"),
    origin: fc.constantFrom("registered", "registered", "cached"),
    eid: prefixes,
    amount: fc.integer({ min: 1, max: 400 }),
  });
  const property = fc.property(fc.array(step, { minLength: 30, maxLength: 120 }), (steps) => {
    const time = new SimTime();
    const store = new MappingStore(time.clock());
    let naive = [];
    for (const { action, origin, eid: asked, amount } of steps) {
      const eid = action === "put" ? asked : (naive[amount % naive.length]?.eid ?? asked);
      if (action === "wait") time.run(amount / 2);
      else naive = naive.filter((each) => each.origin !== origin || !sameEid(each.eid, eid));
      if (action === "remove") store.remove(origin, eid, "");
      else if (action !== "wait") {
        naive.push({ origin, eid, expires: time.now + amount });
        store.put(entryFor(eid, naive.at(-1)));
      }
      naive = naive.filter(({ expires }) => expires > time.now);

      const held = naive.filter((each) => each.origin === origin).map((each) => each.eid);
      const keys = (list) => list.map(eidKey).sort();
      const inside = held.filter((each) => covers(asked, each));
      const beside = held.filter((each) => !covers(each, asked) && !covers(asked, each));
      const clear = (length) => !beside.some((each) => covers(withLength(asked, length), each));
      expect({
        all: keys([...store.list(origin)].map((each) => each.eid)),
        size: store.size(origin),
        match: store.match(origin, asked)?.eid,
        exact: store.get(origin, asked)?.eid,
        within: keys([...store.within(origin, asked)].map((each) => each.eid)),
        hasInside: store.hasInside(origin, asked),
        clearance: store.clearance(origin, asked),
      }).toEqual({
        all: keys(held),
        size: held.length,
        match: held.filter((each) => covers(each, asked)).sort((a, b) => b.length - a.length)[0],
        exact: held.find((each) => sameEid(each, asked)),
        within: keys(inside),
        hasInside: inside.some((each) => each.length > asked.length),
        clearance: range(asked.length + 1).find(clear),
      });
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("names and groups have a longest match too", () => {
  const store = new MappingStore(new SimTime().clock());
  const held = ["'ietf'", "'ietf.lisp'", "(*, 232.0.0.0/8)", "(*, 232.1.1.1)", "(10.1.0.0/16, 232.1.1.1)"];
  for (const text of held) store.put(entryFor(parseEid(text)));
  const match = (text) =>
    held.findIndex(
      (each) =>
        formatEid(parseEid(each)) ===
        formatEid(store.match("registered", parseEid(text))?.eid ?? parseEid("::")),
    );
  const asked = [
    "'ietf.x'",
    "'ietf.lisp.wg'",
    "(10.1.0.1, 232.9.9.9)",
    "(10.2.0.1, 232.1.1.1)",
    "(10.1.0.1, 232.1.1.1)",
    "'iet'",
  ];
  expect(asked.map(match)).toEqual([0, 1, 2, 3, 4, -1]);
});

test("one alarm expires any number of entries", () => {
  const time = new SimTime();
  let alarms = 0;
  const clock = time.clock();
  const counting = (ring) => {
    alarms++;
    return clock.alarm(ring);
  };
  const store = new MappingStore({ ...clock, alarm: counting });
  for (const n of range(10_000))
    store.put(entryFor(ipEid(0, Uint8Array.of(10, 0, n >> 8, n)), { expires: 100 + (n & 1) }));
  time.run(100);
  expect(store.size("registered")).toBe(5000);
  time.run(1);
  expect([store.size("registered"), alarms]).toEqual([0, 1]);
});
