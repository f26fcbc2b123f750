import { expect, test } from "vitest";
import { formatIp } from "../../wire/ip.ts";
import { SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";

const EID = "10.1.0.0/24";
const decent = {
  mode: "pull",
  domain: "map-server.example",
  modulus: 1,
  "lookup-lengths": { "10.0.0.0/8": 24 },
};

function system() {
  const sim = new Sim();
  sim.publish("0.map-server.example", "192.0.2.1", "192.0.2.2");
  const nodes = [1, 2, 3, 4].map((n) => sim.start({ rloc: `192.0.2.${n}`, sites: SITES, decent }));
  sim.run(2000);
  return { sim, nodes };
}

test("an outside xTR hears of a move though its own Map-Server is in no set", async () => {
  const { sim, nodes } = system();
  const outsider = sim.start({ rloc: "192.0.2.9", sites: SITES, "map-servers": ["192.0.2.3"] });
  await outsider.add(EID);
  sim.run(10_000);
  await nodes[3].add(EID);
  sim.run(5000);
  expect(outsider.show("eids")).toEqual([]);
  expect(nodes[0].table).toEqual({ [EID]: "192.0.2.4" });
});

test("a late notice of an earlier move does not take an EID from the router that it came back to", async () => {
  const { sim, nodes } = system();
  const [server, , first, second] = nodes;
  await first.add(EID);
  sim.run(10_000);
  // The first server's notice is obeyed. The second's finds the EID gone, and is sent again for 51 s.
  await second.add(EID);
  sim.run(10_000);
  sim.cut = ({ from }) => formatIp(from.ip) === first.address;
  sim.run(11_000);
  await first.add(EID);
  sim.run(5500);
  sim.cut = () => false;
  sim.run(60_000);
  expect(server.table).toEqual({ [EID]: first.address });
});
