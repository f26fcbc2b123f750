/** Names the firewall rules of this machine that drop the node's packets, or those between a LAN and the tunnel. */

import { type LispNode, portsOf } from "../../node/node.ts";
import { CONTROL_PORT, formatIp, isLoopback } from "../../wire/ip.ts";
import { type Finding, loss, problem } from "./finding.ts";
import { localSubnets } from "./lans.ts";
import { findDrop, type TestPacket } from "./nftables.ts";

/** A node on loopback has no use for the firewall's rules. */
export async function readFirewall({ host, rlocs }: LispNode, maxAge: number): Promise<void> {
  if (!rlocs.addresses.every(isLoopback)) await host.inspector?.readFirewall(maxAge);
}

function* checkPorts({ rlocs, config }: LispNode, rules: readonly unknown[]): Generator<Finding> {
  const up = rlocs.statuses.filter(({ state }) => state === "up");
  for (const hook of ["input", "output"] as const) {
    for (const port of portsOf(config)) {
      const drops = up.flatMap(({ address, link }) => {
        const device = link === "lo" ? undefined : link;
        const fields = {
          l4proto: "udp",
          "udp dport": port,
          state: "new",
          [hook === "input" ? "iifname" : "oifname"]: device,
        };
        const rule = address && findDrop(rules, { hook, ipv4: address.length === 4, fields });
        return address && rule ? [{ address, rule }] : [];
      });
      const make = drops.length === up.length && port <= CONTROL_PORT ? loss : problem;
      for (const { address, rule } of drops)
        yield make(
          "firewall",
          formatIp(address),
          `${rule} drops ${hook === "input" ? "incoming" : "outgoing"} packets to UDP port ${port}; add "udp dport ${port} accept" before it`,
        );
    }
  }
}

/** A firewall may let connections begin in one direction only. It is wrong if none can work at all. */
function* checkForward(node: LispNode, rules: readonly unknown[]): Generator<Finding> {
  const reported = new Set<string>();
  for (const {
    link,
    address,
    tunnel: { device },
  } of localSubnets(node)) {
    const drop = (iifname: string, oifname: string, state: string): string | undefined => {
      const packet: TestPacket = {
        hook: "forward",
        ipv4: address.length === 4,
        fields: { iifname, oifname, state },
      };
      return findDrop(rules, packet);
    };
    const rule =
      drop(link, device, "established") ??
      drop(device, link, "established") ??
      (drop(device, link, "new") && drop(link, device, "new"));
    if (!rule || reported.has(link)) continue;
    reported.add(link);
    yield loss(
      "firewall",
      link,
      `${rule} drops the packets between ${link} and ${device}; accept both directions in the forward chain`,
    );
  }
}

export function* checkFirewall(node: LispNode): Generator<Finding> {
  const rules = node.host.inspector?.firewall ?? [];
  if (rules.length === 0) return;
  yield* checkPorts(node, rules);
  if (node.dataPlane) yield* checkForward(node, rules);
}
