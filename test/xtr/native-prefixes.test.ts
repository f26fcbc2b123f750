// What the node tells the kernel to lead past the tunnel device.
import { expect, test } from "vitest";
import { formatEid } from "../../wire/eid-text.ts";
import { udpPacket } from "../support/sim-tunnels.ts";
import { address, push, Sites } from "../support/sites.ts";

function setUp(settings = {}) {
  const sites = new Sites(push());
  const other = sites.router(1);
  const node = sites.router(2, settings, undefined, { bypass: true });
  sites.run(5000);
  const listed = (kind) => [...node.tunnels.bypass[kind].values()].map(formatEid);
  return { sites, node, other, listed };
}

const XTR = { "map-servers": address(1) };

test("a member leads everything outside its sites past, and follows a reload", () => {
  const { node } = setUp();
  expect(node.tunnels.bypass.overlay.map(formatEid)).toContain("10.0.0.0/8");
  node.reload({
    sites: [{ name: "other", key: "k", prefixes: ["10.2.0.0/16", "10.2.0.0/24", "172.16.0.0/12"] }],
  });
  expect(node.tunnels.bypass.overlay.map(formatEid)).toEqual(["10.2.0.0/16", "172.16.0.0/12"]);
});

test("an xTR keeps a negative prefix past its TTL, though the node sees none of its packets", () => {
  const { sites, node, listed } = setUp(XTR);
  expect([sites.ping(2, "203.0.113.1"), node.tunnels.bypass.overlay]).toEqual(["native", undefined]);
  sites.run(3_600_000);
  expect(listed("destination")).toEqual(["128.0.0.0/1"]);
});

test.for([{}, XTR])("a registration takes its prefix back into the tunnel: %j", (settings) => {
  const { sites, other, listed } = setUp(settings);
  expect([sites.ping(2, "10.200.0.1"), listed("destination")]).toEqual(["native", ["10.128.0.0/9"]]);
  other.add("10.130.0.0/24");
  sites.run(1500);
  expect([sites.ping(2, "10.130.0.1"), sites.ping(2, "10.200.0.1")]).toEqual(["1", "native"]);
  sites.run(700_000);
  expect(listed("destination")).toEqual([]);
});

test("another source passes by until it becomes an EID", () => {
  const { sites, node, listed } = setUp();
  for (const source of ["10.7.0.1", "8.8.8.8"]) node.tunnels.inject(udpPacket(source, "10.1.0.1"));
  expect(listed("source")).toEqual(["10.7.0.0/24", "8.8.8.0/24"]);
  node.add("10.7.0.0/24");
  sites.run(100);
  expect(listed("source")).toEqual(["8.8.8.0/24"]);
});

test("a reload that turns strict on ends native forwarding to the sites", () => {
  const { sites, node, listed } = setUp();
  expect(sites.ping(2, "10.200.0.1")).toBe("native");
  node.reload({ tunnel: { routes: "10.0.0.0/8", strict: true } });
  expect([listed("destination"), sites.ping(2, "10.200.0.1")]).toEqual([[], "nowhere"]);
  // ICMP Destination Unreachable.
  expect(node.tunnels.delivered.map((bytes) => [bytes[9], bytes[20]])).toEqual([[1, 3]]);
});

test("with a PETR, no destination passes by", () => {
  const { sites, node, listed } = setUp({ tunnel: { routes: "0.0.0.0/0", "use-petr": address(1) } });
  expect([sites.ping(2, "203.0.113.1"), node.tunnels.bypass.overlay, listed("destination")]).toEqual([
    "nowhere",
    undefined,
    [],
  ]);
});
