import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { DatagramFinder } from "../../../cli/capture/datagrams.ts";
import { readCapture } from "../../../cli/capture/file.ts";
import { Engine } from "../../../decent/dncp/engine.ts";
import { memberOf } from "../../../decent/dncp/member.ts";
import { isOlder, NodeTable } from "../../../decent/dncp/node-table.ts";
import { nodeDataOf, readTlvs, tlv } from "../../../decent/dncp/tlv.ts";
import { Trickle } from "../../../decent/dncp/trickle.ts";
import { WireError } from "../../../wire/bytes.ts";
import { HNCP, HNCP_PORT } from "../../support/hncp.js";
import { SimTime, seededRandom } from "../../support/sim-clock.ts";
import { hex, range, reference, toHex } from "../../support/tools.ts";

const typesOf = (bytes) => readTlvs(bytes).map(({ type }) => type);

test("TLVs are padded, nested and sorted as RFC 7787 §7 says", () => {
  expect(tlv(123, hex("78"))).toEqual(hex("007b 0001 7800 0000"));
  expect(tlv(123, hex("7800 0000"), tlv(124, hex("79")))).toEqual(
    hex("007b 000c 7800 0000 007c 0001 7900 0000"),
  );
  expect(nodeDataOf([tlv(9, hex("01")), tlv(8, hex("0102")), tlv(8, hex("ff")), tlv(9, hex("01"))])).toEqual(
    hex("0008 0001 ff000000 0008 0002 01020000 0009 0001 01000000"),
  );
  expect([isOlder(0xffffffff, 1), isOlder(1, 0xffffffff), isOlder(5, 5)]).toEqual([true, false, false]);
});

test("Trickle doubles its interval up to the limit, is suppressed by k, and starts over (RFC 6206)", () => {
  const time = new SimTime();
  const sent = [];
  const trickle = new Trickle(
    { clock: time.clock(), random: { u32: () => 0 } },
    { iMin: 100, doublings: 2, k: 2 },
    () => sent.push(time.now),
  );
  time.run(1100);
  trickle.consistent();
  trickle.consistent();
  time.run(400);
  trickle.consistent();
  time.run(250);
  trickle.inconsistent();
  time.run(20);
  trickle.inconsistent();
  time.run(200);
  expect(sent).toEqual([50, 200, 500, 900, 1700, 1800, 1950]);
});

test.for(["tcpdump-hncp.pcap", "dncp-shncpd-hnetd-pysyma.pcap"])(
  "the hashes in %s are reproduced",
  (name, context) => {
    const finder = new DatagramFinder((port) => port === HNCP_PORT);
    const found = [...readCapture(reference(context, "captures", name))].flatMap(
      (frame) => finder.find(frame)?.payload ?? [],
    );
    const datagrams = found.map((reader) => readTlvs(reader.bytes(reader.remaining)));
    const table = new NodeTable(HNCP);
    const data = new Map();
    const stateOf = (value) => ({
      id: toHex(value.slice(0, 4)),
      sequence: Buffer.from(value).readUInt32BE(4),
      hash: toHex(value.slice(12, 20)),
    });
    for (const { value } of datagrams.flat().filter(({ type, value }) => type === 5 && value.length > 20)) {
      table.set("x", 0, 0, value.slice(20), 0);
      expect(table.get("x").hash).toBe(stateOf(value).hash);
      data.set(stateOf(value).hash, value.slice(20));
    }
    // Each full listing whose data is all in the capture must give its Network State, through the topology graph.
    const checked = datagrams.flatMap((tlvs) => {
      const [sender, network] = [3, 4].map((type) => tlvs.find((each) => each.type === type)?.value);
      const states = tlvs.filter(({ type }) => type === 5).map(({ value }) => stateOf(value));
      if (!network || states.length < 2 || !states.every(({ hash }) => data.has(hash))) return [];
      const listed = new NodeTable(HNCP);
      for (const { id, sequence, hash } of states) listed.set(id, sequence, 0, data.get(hash), 0);
      listed.update(toHex(sender.slice(0, 4)), 0);
      expect(listed.hash).toBe(toHex(network));
      return [listed.hash];
    });
    expect([data.size > 1, checked.length > 0]).toEqual([true, true]);
    if (name.startsWith("tcpdump")) return;
    // The hash on which that capture ends, from the last state of each node.
    for (const { id, sequence, hash } of datagrams
      .flat()
      .flatMap(({ type, value }) => (type === 5 ? [stateOf(value)] : [])))
      if (data.has(hash) && sequence >= (table.get(id)?.sequence ?? 0))
        table.set(id, sequence, 0, data.get(hash), 0);
    table.update(toHex(datagrams.at(-1)[0].value.slice(0, 4)), 0);
    expect([table.hash, table.reachable.length]).toEqual(["f0127b978ec5d49d", 3]);
  },
);

/** Engines on links that carry datagrams. */
class Net {
  time = new SimTime();
  random = seededRandom(7);
  loss = 0;
  sent = [];
  refusals = [];

  node(id, profile = {}, options = {}) {
    const clock = this.time.clock(() => !engine.dead);
    const onRefusal = (reason) => this.refusals.push(reason);
    const engine = { dead: false };
    const made = new Engine(
      { clock, random: this.random },
      { ...HNCP, ...profile },
      { id: id.toString(16).padStart(8, "0"), onChange: () => undefined, onRefusal, ...options },
    );
    made.publish([tlv(800, Uint8Array.of(this.random.u32()))]);
    return Object.assign(made, { life: engine });
  }

  link(engines, { multicast = true, ...options } = {}) {
    const carry = (from, to, bytes, toAll) => {
      if (this.random.fraction() < this.loss) return;
      this.time.at(
        this.time.now + 1,
        () => to.engine.life.dead || to.engine.receive(to.endpoint, bytes, channel(to, from), toAll),
      );
    };
    const channel = (from, to) => ({
      send: (bytes) => {
        this.sent.push({ from: from.engine, bytes, multicast: false });
        carry(from, to, bytes, false);
      },
    });
    const ports = engines.map((engine) => {
      const toAll = (bytes) => {
        this.sent.push({ from: engine, bytes, multicast: true });
        for (const other of ports) if (other !== port) carry(port, other, bytes, true);
      };
      const port = {
        engine,
        endpoint: engine.addEndpoint({
          id: engine.endpoints.length + 1,
          secure: false,
          multicast: multicast ? toAll : undefined,
          ...options,
        }),
      };
      return port;
    });
    // Calling a configured address until it answers is left to the transport.
    for (const time of multicast ? [] : range(10))
      this.time.at(time * 1000, () => engines[0].greet(ports[0].endpoint, channel(ports[0], ports[1])));
  }

  converge(engines, count = engines.length) {
    const agreed = () =>
      engines.every(({ hash, nodes }) => hash === engines[0].hash && nodes.length === count);
    for (let left = 3000; left > 0 && !agreed(); left--) this.time.run(100);
    expect(engines.map(({ hash, nodes }) => [hash, nodes.length])).toEqual(
      engines.map(() => [engines[0].hash, count]),
    );
  }
}

describe("over datagrams", () => {
  test("unicast and multicast links converge under loss, and unknown TLVs travel whole", () => {
    const net = Object.assign(new Net(), { loss: 0.2 });
    const nodes = range(6, 1).map((id) => net.node(id, { keepAlive: { interval: 20_000, multiplier: 15 } }));
    net.link(nodes.slice(0, 4));
    net.link(nodes.slice(3, 5), { multicast: false });
    net.link(nodes.slice(4));
    nodes[0].publish([tlv(900, hex("01000000"), tlv(901, hex("02")))]);
    net.converge(nodes);
    expect(toHex(nodes[5].nodes[0].data)).toContain(toHex(hex("0384 000c 01000000 0385 0001 02000000")));
  });

  test("a settled link carries only Trickle's minimum and keep-alives, and a silent node is dropped after its own interval", () => {
    const net = new Net();
    const nodes = range(3, 1).map((id) => net.node(id));
    net.link(nodes, { keepAlive: 60_000 });
    net.time.run(120_000);
    net.sent = [];
    net.time.run(600_000);
    expect(new Set(net.sent.map(({ bytes, multicast }) => `${typesOf(bytes)} ${multicast}`))).toEqual(
      new Set(["3,4 true"]),
    );
    expect(net.sent.length).toBeLessThanOrEqual(600 / 12.8 + 30);
    nodes.pop().life.dead = true;
    net.time.run(60_000);
    expect(nodes[0].nodes).toHaveLength(3);
    net.time.run(70_000);
    expect(nodes.map((node) => node.nodes.length)).toEqual([2, 2]);
  });

  test("on a dense link all listen to the highest, and to the next when that dies (§6.2)", () => {
    const net = new Net();
    const nodes = range(20, 1).map((id) => net.node(id, { denseLimit: 4 }));
    net.link(nodes);
    for (const count of [20, 19]) {
      net.time.run(200_000);
      net.converge(nodes);
      expect(nodes[0].nodes.map(({ peers }) => peers.size)).toEqual([...Array(count - 1).fill(1), count - 1]);
      expect(nodes.filter(({ endpoints }) => endpoints[0].mode === "multicast+unicast")).toEqual([
        nodes.at(-1),
      ]);
      nodes.pop().life.dead = true;
    }
  });

  test("a restarted node reclaims its identifier, and of two that share one, one gives way", () => {
    const net = new Net();
    const [a, b, first] = [1, 2, 3].map((id) => net.node(id));
    net.link([a, b]);
    net.link([a, first]);
    for (const n of range(5)) {
      first.publish([tlv(800, Uint8Array.of(n))]);
      net.time.run(1000);
    }
    first.life.dead = true;
    const again = net.node(3);
    net.link([b, again]);
    net.converge([a, b, again]);
    expect([again.id, a.nodes[2].sequence > 1000, net.refusals]).toEqual(["00000003", true, []]);
    const twin = net.node(3);
    net.link([a, twin]);
    net.converge([a, b, again, twin]);
    expect([twin.id === again.id, net.refusals[0]]).toEqual([false, "id-collision"]);
  });

  test("a read-only node follows the network and leaves no trace in it (Appendix A.1)", () => {
    const net = new Net();
    const nodes = [net.node(1), net.node(2), net.node(9, {}, { readOnly: true })];
    net.link(nodes);
    net.converge(nodes, 2);
    expect(new Set(net.sent.flatMap(({ from, bytes }) => (from === nodes[2] ? typesOf(bytes) : [])))).toEqual(
      new Set([1, 2]),
    );
  });

  test("unchanged data is published again before its age overflows", () => {
    const net = new Net();
    const node = net.node(1);
    net.time.run(10);
    const { sequence } = node.nodes[0];
    Object.assign(node.nodes[0], { originated: -(2 ** 32 - 2 ** 16) });
    net.time.run(1100);
    expect(node.nodes[0].sequence).toBe(sequence + 1);
  });
});

describe("what is refused", () => {
  function setUp(secure = false) {
    const net = new Net();
    const engine = net.node(1, { maxNodeData: 64, maxNodes: 2 });
    const endpoint = engine.addEndpoint({ id: 1, secure, multicast: () => undefined });
    const replies = [];
    const channel = { send: (bytes) => replies.push(...typesOf(bytes)) };
    net.time.run(1);
    return {
      net,
      engine,
      replies,
      give: (bytes, multicast) => engine.receive(endpoint, bytes, channel, multicast),
    };
  }
  const state = (id, data, hash = HNCP.hash(data)) =>
    tlv(5, hex(`0000000${id} 00000001 00000000`), hash, data);

  test("a bad hash, oversized data, and too many nodes", () => {
    const { net, give } = setUp();
    for (const bytes of [
      state(2, tlv(800), new Uint8Array(8)),
      state(2, tlv(800, new Uint8Array(64))),
      state(2, tlv(800)),
      state(3, tlv(800)),
    ])
      give(bytes);
    expect(net.refusals).toEqual(["bad-hash", "too-large", "table-full"]);
  });

  test("node states and requests that come by multicast, where unicast is secure", () => {
    const { net, give, replies } = setUp(true);
    give(Buffer.concat([state(2, tlv(800), new Uint8Array(8)), tlv(1)]), true);
    net.time.run(200);
    expect([net.refusals, replies]).toEqual([[], []]);
  });

  test("more than one request for a hash within Imin, and a flood of multicast", () => {
    const { net, give, replies } = setUp();
    for (const _ of range(5)) give(tlv(4, new Uint8Array(8)));
    net.time.run(200);
    give(tlv(4, new Uint8Array(8)));
    expect(replies.splice(0)).toEqual([3, 1, 3, 1]);
    for (const n of range(200, 2))
      give(
        Buffer.concat([tlv(3, Uint8Array.of(0, 0, 0, n, 0, 0, 0, 1)), tlv(4, new Uint8Array(8).fill(n))]),
        true,
      );
    expect(replies).toEqual([]);
    net.time.run(100);
    expect(replies.filter((type) => type === 1)).toHaveLength(8);
  });

  test("random TLVs raise a WireError or nothing", () => {
    const { give } = setUp();
    const bytes = fc.uint8Array({ maxLength: 40, size: "max" });
    const tlvs = (min, max) =>
      fc
        .array(fc.tuple(fc.integer({ min, max }), bytes))
        .map((all) => Buffer.concat(all.map(([type, value]) => tlv(type, value))));
    const property = fc.property(tlvs(0, 11), tlvs(32, 41), fc.boolean(), (message, member, multicast) => {
      expect(memberOf({ tlvs: [{ type: 32, value: member }] })?.rlocs ?? []).toBeInstanceOf(Array);
      try {
        give(message, multicast);
      } catch (error) {
        expect(error).toBeInstanceOf(WireError);
      }
    });
    fc.assert(property, { seed: 7787, numRuns: 3000 });
  });
});
