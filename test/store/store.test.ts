import fc from "fast-check";
import { expect, test } from "vitest";
import { NO_OWNER, parseOwner } from "../../store/owner.ts";
import { MappingStore } from "../../store/store.ts";
import { covers, eidKey, ipEid, sameEid, withLength } from "../../wire/eid.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { record } from "../support/peer.ts";
import { SimTime, seededRandom } from "../support/sim-clock.ts";
import { range } from "../support/tools.ts";

const entryFor = (eid, fields) => ({
  origin: "registered",
  owner: NO_OWNER,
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
      if (action === "remove") store.remove(origin, eid, NO_OWNER);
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
        covering: store.allCovering(origin, asked).map((each) => each.eid.length),
        exact: store.get(origin, asked)?.eid,
        within: keys([...store.within(origin, asked)].map((each) => each.eid)),
        hasInside: store.hasInside(origin, asked),
        clearance: store.clearance(origin, asked),
      }).toEqual({
        all: keys(held),
        size: held.length,
        match: held.filter((each) => covers(each, asked)).sort((a, b) => b.length - a.length)[0],
        covering: held.flatMap((each) => (covers(each, asked) ? [each.length] : [])).sort((a, b) => a - b),
        exact: held.find((each) => sameEid(each, asked)),
        within: keys(inside),
        hasInside: inside.some((each) => each.length > asked.length),
        clearance: range(asked.length + 1).find(clear),
      });
    }
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("what is packed into bytes reads back as it was put, through every change of form", () => {
  const locator = fc.oneof(fc.ipV4(), fc.ipV6());
  const step = fc.record({
    eid: fc.constantFrom(
      "10.1.0.0/24",
      "[4294967295]2001:db8::/32",
      "'a'",
      `'${"n".repeat(255)}'`,
      "(10.0.0.1, 232.1.1.1)",
    ),
    owner: fc.constantFrom(NO_OWNER, parseOwner("192.0.2.9")),
    remove: fc.boolean(),
    locators: fc.array(locator, { maxLength: 20, size: "max" }),
    fields: fc.record({
      ttl: fc.integer({ min: 1, max: 0xffffffff }),
      version: fc.nat(4095),
      action: fc.nat(7),
    }),
    more: fc.record({
      proxy: fc.boolean(),
      direct: fc.boolean(),
      source: fc.ipV4().map(parseIp),
      since: fc.option(fc.integer(), { nil: undefined }),
    }),
  });
  const property = fc.property(fc.array(step, { minLength: 40 }), (steps) => {
    const store = new MappingStore(new SimTime().clock());
    const naive = new Map();
    for (const { eid, owner, remove, locators, fields, more } of steps) {
      const entry = entryFor(parseEid(eid), { owner, record: record(eid, locators, fields), ...more });
      if (remove) store.remove("registered", parseEid(eid), owner);
      else store.put(entry);
      naive.set(eid, [
        ...(naive.get(eid) ?? []).filter((each) => each.owner !== owner),
        ...(remove ? [] : [entry]),
      ]);
      for (const [each, entries] of naive)
        expect(store.get("registered", parseEid(each))?.entries ?? []).toEqual(entries);
    }
  });
  fc.assert(property, { seed: 2, numRuns: 100 });
});

test("a listing gives each mapping that stays exactly once and in order, whatever changes meanwhile", () => {
  const store = new MappingStore(new SimTime().clock());
  const random = seededRandom(3);
  const pick = (iid) =>
    ipEid(iid, Uint8Array.of(10, random.u32() & 3, random.u32(), random.u32()), 12 + (random.u32() % 21));
  const lasting = new Map(
    range(4000)
      .map((n) => pick(n & 1))
      .map((eid) => [eidKey(eid), eid]),
  );
  for (const eid of lasting.values()) store.put(entryFor(eid));
  const expected = [...store.list("registered")].map(({ eid }) => eidKey(eid));
  expect(new Set(expected)).toEqual(new Set(lasting.keys()));
  const passing = [];
  const listed = [];
  for (const { eid } of store.list("registered")) {
    listed.push(eidKey(eid));
    // The one just listed may be where the listing will resume.
    store.remove("registered", eid, NO_OWNER);
    const other = pick(random.u32() & 1);
    if (!lasting.has(eidKey(other)) && passing.push(other)) store.put(entryFor(other));
    if (passing.length > 50) store.remove("registered", passing.shift(), NO_OWNER);
  }
  expect(listed.filter((key) => lasting.has(key))).toEqual(expected);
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
