/** What one mapping system does when the machine's links, addresses or routes have changed. */

import { renewMemberships } from "../decent/push/joining.ts";
import { remindAfterMove } from "../mapserver/remind.ts";
import { localEid } from "../xtr/etr/local-eid.ts";
import type { MappingSystem, NodeParts } from "./mapping-system.ts";

/** Without any RLOC the records stay as they are, since nothing can be sent and the address may return. */
function updateLocators({ registrar }: MappingSystem, { rlocs: { inUse } }: NodeParts): void {
  for (const { record, site, proxy, merge, kind } of inUse.length > 0 ? registrar.all : []) {
    const options = { eid: record.eid, ttl: record.ttl, proxyReply: proxy, merge };
    if (kind !== "membership") registrar.update(localEid(options, site, inUse, kind));
  }
}

/** @param moved the RLOCs in use have changed, or have got their carrier back */
export function followMachine(system: MappingSystem, node: NodeParts, moved: boolean): void {
  const { decent, registrar, registrants } = system;
  system.eidInterfaces.update();
  system.underlay?.rejoin();
  // What has failed for want of a route may work now.
  decent.dns.retryFailed();
  registrar.retry();
  if (!moved) return;
  updateLocators(system, node);
  renewMemberships(node.context, registrar);
  decent.refresh();
  registrar.registerAgain();
  system.reviewPeers?.();
  // The Map-Servers send their SMRs and publications to the address from which they were last asked.
  system.refresher.refreshAll();
  system.watchlist.hurryAll();
  if (system.mapServer) remindAfterMove(node.context, registrants, decent);
}
