import { expect, test } from "vitest";
import { Rotation } from "../../decent/rotation.ts";
import { parseIp } from "../../wire/ip.ts";
import { SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { SimTime } from "../support/sim-clock.ts";

const MINUTE = 60_000;

test("a node forgets the servers that DNS has long stopped listing", () => {
  const sim = new Sim();
  const decent = { mode: "pull", domain: "map-server.example", modulus: 1 };
  const node = sim.start({ rloc: "192.0.2.1", sites: SITES, decent });
  const client = sim.peer("192.0.2.2");
  for (let n = 1; n <= 100; n++) {
    sim.publish("0.map-server.example", `203.0.113.${n}`);
    const server = sim.peer(`203.0.113.${n}`);
    sim.run(2 * MINUTE);
    client.ask(node, "10.1.0.9");
    expect(server.received("ecm")).toHaveLength(1);
  }
  // It keeps those of the last ten to twenty minutes.
  expect(node.node.rotation.size).toBeLessThanOrEqual(11);
});

test("a server that is still in use stays passed over when old ones are forgotten", () => {
  const time = new SimTime();
  const rotation = new Rotation(time.clock());
  const [old, silent, good] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(parseIp);
  rotation.pick([old, silent], []);
  time.run(60 * MINUTE);
  rotation.silent(silent);
  expect([1, 2, 3].map(() => rotation.pick([silent, good], []))).toEqual([good, good, good]);
  expect(rotation.size).toBe(2);
});
