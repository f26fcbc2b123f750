import { expect, test } from "vitest";
import { SITES } from "../../support/peer.ts";
import { address } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";

const decent = { mode: "pull", domain: "ms.test", modulus: 1, "lookup-lengths": { "10.0.0.0/8": 24 } };

test("a server that joins a set denies no EID whose ETR has yet to see it in DNS, and later answers alone", () => {
  const sim = new Sim();
  const start = (n, eids) => sim.start({ rloc: address(n), sites: SITES, eids, decent });
  sim.publish("0.ms.test", address(1));
  const [old, added] = [start(1), start(2)];
  // The ETR looks the name up half a TTL after the servers do.
  sim.run(30_000);
  start(3, ["10.3.0.0/24"]);
  sim.run(1000);
  sim.publish("0.ms.test", address(1), address(2));
  sim.run(35_000);
  const client = sim.peer(address(99));
  expect([added.show("sets")[0].self, added.table]).toEqual([true, {}]);
  expect(client.lig(added, "10.3.0.9", 50)).toEqual([`10.3.0.0/24 ${address(3)}`]);
  const denial = client.lig(old, "10.4.0.9", 50);

  sim.run(30_000);
  old.kill();
  expect(client.lig(added, "10.3.0.9", 50)).toEqual([`10.3.0.0/24 ${address(3)}`]);
  sim.run(30_000);
  expect(client.lig(added, "10.4.0.9", 50)).toEqual(denial);
});
