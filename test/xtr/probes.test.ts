// How often and how the ITR probes, and how it finds a path's MTU.
import { expect, test } from "vitest";
import { carriesControl } from "../../wire/data-header.ts";
import { isData, udpPacket } from "../support/sim-tunnels.ts";
import { address, findings, push, Sites } from "../support/sites.ts";

const isDataProbe = ({ from, to, bytes }) =>
  to.port === 4341 && from.port !== 4342 && carriesControl({ buffer: bytes, start: 0, end: bytes.length });
const isPlainProbe = ({ to, bytes }) => to.port === 4342 && bytes[0] === 0x12;

function setUp(second = {}) {
  const sites = new Sites(push());
  const nodes = [sites.router(1), sites.router(2, second)];
  sites.run(5000);
  /** The probes that router 1 sends in a minute, in which `each` is done ten times a second. */
  const probesDuring = (each) => {
    sites.trace = [];
    for (let turn = 0; turn < 600; turn++) each();
    const own = sites.trace.filter(({ from }) => from.ip[3] === 1);
    return { data: own.filter(isDataProbe).length, plain: own.filter(isPlainProbe).length };
  };
  return { sites, nodes, probesDuring };
}

const within = (least, most) => expect.toSatisfy((count) => count >= least && count <= most);

test("probes are seldom while packets come back, one a second while none does, and stop without traffic", () => {
  const { sites, probesDuring } = setUp();
  const idle = () => sites.run(100);
  expect(probesDuring(idle)).toEqual({ data: 0, plain: 0 });
  expect(probesDuring(() => [sites.ping(1, "10.2.0.1"), sites.ping(2, "10.1.0.1")])).toEqual({
    data: within(12, 15),
    plain: 1,
  });
  expect(probesDuring(() => sites.ping(1, "10.2.0.1", 100))).toEqual({ data: within(55, 60), plain: 0 });
  expect(probesDuring(idle)).toEqual({ data: within(11, 15), plain: 0 });
  expect(probesDuring(idle)).toEqual({ data: 0, plain: 0 });
});

test("a router that stops offering data probes gets plain ones, at most one a second, and stays up", async () => {
  const { sites, nodes, probesDuring } = setUp();
  sites.flow(1, "10.2.0.1", 2000);
  sites.again(2, { tunnel: undefined });
  sites.flow(1, "10.2.0.1", 3000);
  expect(probesDuring(() => sites.ping(1, "10.2.0.1", 100))).toEqual({ data: 0, plain: within(55, 60) });
  expect([await findings(nodes[0]), nodes[0].logs.filter(({ level }) => level === "warn")]).toEqual([
    [expect.stringMatching(/has no tunnel/)],
    [],
  ]);
});

test.for([
  ["everything", () => true],
  ["port 4341", ({ to }) => to.port === 4341],
])("traffic leaves a locator that loses %s soon, and returns when it works", ([, loses]) => {
  const { sites } = setUp({ rloc: [{ address: address(2) }, { address: address(22), priority: 2 }] });
  const locatorAfter = (duration) => {
    sites.trace = [];
    sites.flow(1, "10.2.0.1", duration);
    return sites.trace.findLast(isData).to.ip[3];
  };
  expect(locatorAfter(3000)).toBe(2);
  sites.cut = (packet) => packet.to.ip[3] === 2 && loses(packet);
  expect(locatorAfter(2300)).toBe(22);
  sites.cut = () => false;
  expect(locatorAfter(5000)).toBe(2);
});

test("the MTU is found when it falls, is kept through an outage, and rises again", () => {
  const { sites, nodes } = setUp();
  const mtuAfter = (limit, duration) => {
    sites.cut = ({ to, bytes }) => to.port === 4341 && bytes.length + 28 > limit;
    for (let left = duration; left > 0; left -= 500) {
      nodes[0].tunnels.inject(udpPacket("10.1.0.1", "10.2.0.1", { size: 1436, df: true }));
      sites.run(500);
    }
    return nodes[0].show("cache")[0].locators[0].mtu;
  };
  expect(mtuAfter(1500, 2000)).toBe(1500);
  expect(mtuAfter(1492, 14_000)).toBe(1492);
  expect(mtuAfter(1000, 14_000)).toBe(1000);
  expect(mtuAfter(0, 30_000)).toBe(1000);
  expect(mtuAfter(1500, 300_000)).toBe(1000);
  expect(mtuAfter(1500, 300_000)).toBe(1500);
});

test("a router is not taken for dead when the EID that it was probed for moves away", async () => {
  const { sites, nodes } = setUp();
  const third = sites.router(3);
  await nodes[1].add("10.9.0.9");
  sites.flow(1, "10.9.0.9", 3000);
  await third.add("10.9.0.9");
  expect(sites.flow(1, "10.9.0.9", 4000)).toBe("3");
  expect([await findings(nodes[0]), nodes[0].logs.filter(({ level }) => level === "warn")]).toEqual([[], []]);
});

test("a dead path stays avoided when one of the prefixes that use its locator moves away", async () => {
  const { sites, nodes } = setUp({ rloc: [{ address: address(2) }, { address: address(22), priority: 2 }] });
  const third = sites.router(3);
  await nodes[1].add("10.9.0.9");
  sites.cut = ({ from, to }) => from.ip[3] === 1 && to.ip[3] === 2 && to.port === 4341;
  const pingBoth = () => [sites.ping(1, "10.2.0.1"), sites.ping(1, "10.9.0.9")][0];
  for (let turn = 0; turn < 50; turn++) pingBoth();
  await third.add("10.9.0.9");
  expect(new Set(Array.from({ length: 100 }, pingBoth))).toEqual(new Set(["2"]));
});
