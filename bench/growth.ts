/** What a settled system costs each of its nodes, counted on the simulated network. */
import { SITES } from "../test/support/peer.ts";
import { Sim } from "../test/support/sim.ts";
import { Report } from "./report.ts";

const EIDS_EACH = 10;
const MINUTES = 2;
const PULL_ROUTERS = 512;

const address = (n: number): string => `198.18.${n >> 7}.${(n & 127) + 1}`;
const block = (n: number): string => `10.${n >> 8}.${n & 255}`;
const eidsOf = (n: number): string[] =>
  Array.from({ length: EIDS_EACH }, (_, i) => `${block(n * EIDS_EACH + i)}.0/24`);

/** Starts `count` routers, lets them settle, checks a lookup at each, and counts a quiet spell. */
function measure(sim: Sim, count: number, decent: object): Record<string, number> {
  const nodes = Array.from({ length: count }, (_, n) =>
    sim.start({ rloc: address(n), sites: SITES, eids: eidsOf(n), decent }),
  );
  sim.run(10_000);
  const client = sim.peer("192.0.2.1");
  for (const [n, node] of nodes.entries()) {
    const owner = (n * 7 + 3) % count;
    const [answer] = client.lig(node, `${block(owner * EIDS_EACH)}.9`) ?? [];
    if (answer !== `${eidsOf(owner)[0]} ${address(owner)}`) throw new Error(`a wrong answer: ${answer}`);
  }
  let [packets, bytes] = [0, 0];
  sim.cut = (packet: { bytes: Uint8Array }) => {
    packets++;
    bytes += packet.bytes.length;
    return false;
  };
  sim.run(MINUTES * 60_000);
  const held = nodes.map((node) => node.system.store.size("registered"));
  return {
    "packets a minute": packets / MINUTES,
    "for each router": packets / MINUTES / count,
    "kB a minute each": bytes / MINUTES / count / 1000,
    "most entries on one": Math.max(...held),
  };
}

export async function growth(): Promise<void> {
  const report = new Report(`${EIDS_EACH} EIDs a router`);
  for (const members of [10, 100, 300]) {
    const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [address(0)] };
    report.add(`Push, ${members} members`, measure(new Sim(), members, decent));
  }
  for (const modulus of [4, 64, 256]) {
    const sim = new Sim();
    for (let set = 0; set < modulus; set++)
      sim.publish(`${set}.ms.test`, address(2 * set), address(2 * set + 1));
    const decent = { mode: "pull", domain: "ms.test", modulus, "lookup-lengths": { "10.0.0.0/8": 24 } };
    report.add(`Pull, ${PULL_ROUTERS} routers, ${modulus} sets of 2`, measure(sim, PULL_ROUTERS, decent));
  }
  report.print();
}
