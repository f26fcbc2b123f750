import { expect } from "vitest";
import { record } from "../../support/peer.ts";
import { address, isAligned, line } from "../../support/scsp.ts";
import { Sim } from "../../support/sim.ts";

export const EID = "10.1.0.0/24";
export const at = (n, fields) => record(EID, address(n), fields);

export function setUp(count = 3, settings = {}) {
  const sim = new Sim();
  return { sim, nodes: line(sim, count, settings), etr: sim.peer(address(9)) };
}

export function heal(sim, nodes) {
  sim.cut = () => false;
  sim.run(3000);
  expect(nodes.filter((node) => !isAligned(node))).toEqual([]);
}
