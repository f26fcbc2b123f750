import { describe, expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import { encode, record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { headerOf, udpPacket } from "../support/sim-tunnels.ts";
import { hex, range } from "../support/tools.ts";

const address = (n) => `192.0.2.${n}`;
const TUNNEL = { routes: ["10.0.0.0/8"] };
const outbound = (options) => udpPacket("10.1.0.2", "10.2.0.2", options);

/** One xTR, whose Map-Resolver the test plays with `world.answer`. */
function setUp(answer, settings = {}) {
  const sim = new Sim();
  const world = { answer };
  const resolver = sim.peer(address(9));
  const eids = ["10.1.0.0/24", "2001:db8:1::/48"];
  const xtr = sim.start({
    rloc: address(1),
    sites: SITES,
    eids,
    "map-servers": address(9),
    tunnel: TUNNEL,
    "rloc-probe": "off",
    ...settings,
  });
  resolver.onMessage = ({ type, message }) =>
    type === "ecm" && world.answer && resolver.reply(xtr, message.nonce, [world.answer]);
  sim.trace = [];
  const send = (...packets) => {
    for (const packet of packets) xtr.tunnels.inject(packet);
    sim.run(10);
  };
  /** The last byte of the RLOC of each data packet so far. */
  const sent = () => sim.trace.filter(({ to }) => to.port === 4341).map(({ to }) => to.ip[3]);
  return {
    sim,
    world,
    resolver,
    xtr,
    send,
    sent,
    lookups: () => resolver.received("ecm").map(({ message }) => message.message),
  };
}

function mapping(...locators) {
  const base = record(
    "10.2.0.0/24",
    locators.map(([n]) => address(n)),
  );
  return { ...base, locators: base.locators.map((each, i) => ({ ...each, ...locators[i][1] })) };
}

const icmpOf = (bytes) => [...bytes.subarray(headerOf(bytes).headerSize).subarray(0, 2)];

describe("the ITR", () => {
  test("packets wait for one lookup, in order and up to a limit", () => {
    const { sim, xtr, send, lookups } = setUp(mapping([2]));
    send(...range(130).map((port) => outbound({ port })));
    const ports = sim.trace.filter(({ to }) => to.port === 4341).map(({ bytes }) => bytes[8 + 21]);
    expect([ports, xtr.drops]).toEqual([range(128), { "queue-full": 2 }]);
    expect(lookups()).toMatchObject([{ sourceEid: parseEid("10.1.0.2") }]);
  });

  test("an answer that may not be cached still carries them, and no answer gives an ICMP error", () => {
    const once = setUp({ ...mapping([2]), ttl: 0 });
    once.send(outbound());
    expect([once.sent(), once.xtr.show("cache")]).toEqual([[2], []]);
    const { sim, xtr, send } = setUp(undefined);
    send(outbound());
    sim.run(11_000);
    expect(xtr.tunnels.delivered.map(icmpOf)).toEqual([[3, 1]]);
  });

  test("flows share the best priority by weight, and each keeps its locator", () => {
    const { send, sent } = setUp(
      mapping(
        [2, { weight: 75 }],
        [3, { weight: 25 }],
        [4, { priority: 2 }],
        [5, { priority: 0, reachable: false }],
        [6, { weight: 0 }],
      ),
    );
    send(outbound());
    for (const _ of range(2)) send(...range(2000).map((port) => outbound({ port })));
    const [first, second] = [sent().slice(1, 2001), sent().slice(2001)];
    expect([second, new Set(first)]).toEqual([first, new Set([2, 3])]);
    expect(first.filter((n) => n === 2).length / 2000).toBeCloseTo(0.75, 1);
  });

  test("a mapping in use is refreshed before it expires and keeps its counts; an idle one is not", () => {
    const { sim, xtr, send, sent, lookups } = setUp({ ...mapping([2]), ttl: 1 });
    send(outbound());
    for (const n of range(300, 2)) {
      sim.run(990);
      xtr.tunnels.inject(outbound());
      expect(sent()).toHaveLength(n);
    }
    expect(xtr.show("cache")).toMatchObject([{ packets: 301, locators: [{ packets: 301 }] }]);
    const asked = lookups().length;
    sim.run(120_000);
    expect([xtr.show("cache"), lookups().length]).toEqual([[], asked]);
  });

  test("while every locator is down the mapping is looked up again", () => {
    const { sim, world, send, sent } = setUp(mapping([2]), { "rloc-probe": undefined });
    for (const _ of range(5)) {
      send(outbound());
      world.answer = mapping([3]);
      sim.run(1000);
    }
    expect(sent()).toEqual([2, 2, 2, 2, 3]);
  });

  test.each([
    ["no-action", 0, [], 0],
    ["natively-forward", 1, [], 1],
    ["drop", 3, [[3, 1]], 0],
    ["policy-denied", 4, [[3, 13]], 0],
  ])("the action %s is obeyed", (_, action, errors, natively) => {
    const { xtr, send, sent } = setUp(record("10.2.0.0/24", [], { action }));
    send(outbound());
    expect([xtr.tunnels.delivered.map(icmpOf), xtr.tunnels.native.length, sent()]).toEqual([
      errors,
      natively,
      [],
    ]);
  });

  test("the action send-map-request asks again, and use-petr takes the place of native forwarding", () => {
    const { sim, world, xtr, send, sent } = setUp(record("10.2.0.0/24", [], { action: 2 }), {
      tunnel: { ...TUNNEL, "use-petr": address(7) },
    });
    send(outbound());
    world.answer = record("10.2.0.0/24", [], { action: 1 });
    sim.run(3000);
    send(outbound());
    send(outbound());
    expect([sent(), xtr.tunnels.native]).toEqual([[7], []]);
  });

  test("link-local traffic and foreign sources start no lookup", () => {
    const { xtr, send, lookups } = setUp(mapping([2]));
    const pairs = [
      ["10.1.0.2", "224.0.0.251"],
      ["10.1.0.2", "169.254.1.1"],
      ["10.1.0.2", "255.255.255.255"],
      ["fe80::1", "2001:db8::1"],
      ["2001:db8:1::2", "ff02::fb"],
    ];
    send(...pairs.map((pair) => udpPacket(...pair)), udpPacket("10.7.0.1", "10.2.0.2"));
    expect([lookups(), xtr.drops, xtr.tunnels.native.length]).toEqual([[], { "link-local": 5 }, 1]);
  });

  test("an IPv6 host is never told less than 1,280; what is smaller goes in outer fragments", () => {
    const { sim, xtr, send } = setUp(record("2001:db8:2::/48", address(2)));
    xtr.tunnels.mtu = 1280;
    send(...[1232, 1233].map((size) => udpPacket("2001:db8:1::2", "2001:db8:2::2", { size })));
    const [error] = xtr.tunnels.delivered;
    expect([icmpOf(error), error.subarray(44, 48), error.length]).toEqual([[2, 0], hex("00000500"), 1280]);
    expect(sim.trace.filter(({ to }) => to.port === 4341)).toMatchObject([{ mayFragment: true }]);
  });

  test("an SMR for a cached EID starts a lookup with the s bit, at most every three seconds", () => {
    const { sim, world, xtr, send, sent, lookups } = setUp(mapping([2]));
    const etr = sim.peer(address(2));
    const smr = (eid) =>
      etr.exchange(
        xtr,
        encode((to) =>
          writeMapRequest(
            to,
            etr.mapRequest("10.1.0.2", { flags: RequestFlag.smr, sourceEid: parseEid(eid) }),
          ),
        ),
        400,
      );
    send(outbound());
    world.answer = mapping([3]);
    for (const eid of ["10.7.0.0", ...Array(5).fill("10.2.0.0")]) expect(smr(eid)).toEqual([]);
    send(outbound());
    expect([sent(), lookups().map(({ flags }) => flags)]).toEqual([
      [2, 3],
      [0, RequestFlag.smrInvoked],
    ]);
  });
});

describe("the ETR", () => {
  const inbound = (options) => udpPacket("10.2.0.2", "10.1.0.2", options);

  function receiving(settings) {
    const { sim, xtr } = setUp(undefined, settings);
    const itr = sim.peer(address(2));
    const receive = (packet, outer = {}, lispHeader = "00000000 00000000") => {
      sim.send(
        itr.endpoint,
        { ip: Uint8Array.of(192, 0, 2, 1), port: 4341 },
        Uint8Array.from([...hex(lispHeader), ...packet]),
        outer,
      );
      sim.run(5);
      return xtr.tunnels.delivered.pop();
    };
    return { sim, xtr, itr, receive };
  }

  test.each([
    ["another site's EID", udpPacket("10.2.0.2", "10.3.0.2"), "foreign-data"],
    ["no EID at all", udpPacket("10.2.0.2", "203.0.113.1"), "foreign-data"],
    ["a loopback source", udpPacket("127.0.0.1", "10.1.0.2"), "foreign-data"],
    ["a group that was not joined", udpPacket("10.2.0.2", "232.1.1.1"), "foreign-data"],
    ["another instance", inbound(), "foreign-data", "08000000 00000700"],
    ["no payload", [], "truncated"],
    ["half a header", inbound().subarray(0, 10), "truncated"],
    ["a byte missing", inbound().subarray(0, -1), "truncated"],
    ["a byte too many", [...inbound(), 0], "oversized"],
    ["1,501 bytes", inbound({ size: 1473 }), "oversized"],
    ["a wrong checksum", inbound().with(10, 0), "malformed"],
    ["encryption", inbound(), "unsupported", "01000000 00000000"],
  ])("a packet with %s is dropped and counted", (_, packet, reason, lispHeader = undefined) => {
    const { xtr, receive } = receiving();
    expect([receive(packet, {}, lispHeader), xtr.drops]).toEqual([undefined, { [reason]: 1 }]);
  });

  test.each([inbound, (options) => udpPacket("2001:db8:2::2", "2001:db8:1::2", options)])(
    "TTL, DSCP and ECN come in from the outer header",
    (make) => {
      const { receive } = receiving();
      const inherited = (tos, outer) => {
        const packet = receive(make({ tos }), outer);
        return packet && headerOf(packet);
      };
      expect([inherited(0, { ttl: 9, tos: 0xb8 }), inherited(0, { ttl: 200 })]).toMatchObject([
        { ttl: 9, tos: 0xb8 },
        { ttl: 64 },
      ]);
      // RFC 6040 §4.2, by inner and then outer bits: Not-ECT, ECT(1), ECT(0), CE.
      expect(range(4).map((inner) => range(4).map((tos) => inherited(inner, { tos })?.tos))).toEqual([
        [0, 0, 0, undefined],
        [1, 1, 1, 3],
        [2, 1, 2, 3],
        [3, 3, 3, 3],
      ]);
    },
  );

  test("a PETR forwards out of the sites, for their sources only", () => {
    const { receive } = receiving({ tunnel: { petr: true } });
    const pairs = [
      ["10.2.0.2", "203.0.113.1"],
      ["198.18.0.1", "203.0.113.1"],
      ["10.2.0.2", "127.0.0.1"],
      ["10.2.0.2", "10.3.0.1"],
    ];
    expect(pairs.map((pair) => Boolean(receive(udpPacket(...pair))))).toEqual([true, false, false, false]);
  });

  test("data is not held to the rate of control messages", () => {
    const { receive } = receiving({ limits: { "per-source-rate": 1 } });
    expect(range(50).filter(() => receive(inbound()))).toHaveLength(50);
  });

  test("recent ITRs are solicited when an EID goes, and again every three seconds while they send to it", () => {
    const { sim, xtr, itr, receive } = receiving();
    receive(inbound());
    xtr.system.registrar.remove(parseEid("10.1.0.0/24"));
    sim.run(300);
    for (const _ of range(800)) receive(inbound());
    const smrs = itr.inbox.map(({ message }) => [message.flags & RequestFlag.smr, message.sourceEid]);
    expect(smrs).toEqual(["10.1.0.0", "10.1.0.2"].map((eid) => [RequestFlag.smr, parseEid(eid)]));
  });

  test("mutated packets never reach an internal error", () => {
    const { sim, xtr, receive } = receiving();
    const samples = [inbound(), udpPacket("2001:db8:2::2", "2001:db8:1::2"), outbound()];
    for (const n of range(6000)) {
      const packet = samples[n % 3].with(sim.random.u32() % 28, sim.random.u32());
      receive(packet, { ttl: 1, tos: n & 3 });
      xtr.tunnels.inject(packet);
    }
    expect(xtr.drops).not.toHaveProperty("internal-error");
  });
});
