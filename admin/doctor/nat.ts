/** The signs of a NAT between two routers, which the node cannot work through. */

import { allAddressesIn } from "../../decent/push/membership.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import type { Entry } from "../../store/mapping.ts";
import { ipOf } from "../../wire/address.ts";
import { covers, ipEid, isGroupEid } from "../../wire/eid.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { formatIp, type Ip, includesIp } from "../../wire/ip.ts";
import { hasDecentSiteId } from "../../wire/site-id.ts";
import { type Finding, loss } from "./finding.ts";
import { firstOf } from "./sample.ts";

const PRIVATE = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"].map(parseEid);

function isPrivate(ip: Ip): boolean {
  return PRIVATE.some((prefix) => covers(prefix, ipEid(0, ip)));
}

/** The start of a message about a router that does not answer, if this router seems to be behind a NAT. */
export function natAdvice(rlocs: readonly Ip[], peer: Ip): string {
  const own = rlocs.filter(({ length }) => length === peer.length);
  if (!own[0] || !own.every(isPrivate) || isPrivate(peer)) return "";
  return `this router's ${formatIp(own[0])} is a private address, so it is probably behind a NAT; give it a public one. Otherwise `;
}

/** The routers of this program whose Map-Registers come from an address that they do not have. */
export function* checkTranslated({ store, decent: { group } }: MappingSystem): Generator<Finding> {
  const members = (group?.eid && store.get("registered", group.eid)?.entries) ?? [];
  const others = firstOf(store.list("registered")).flatMap(({ eid, entries }) =>
    isGroupEid(eid) ? [] : entries.filter(({ direct }) => direct),
  );
  const addressesOf = ({ record }: Entry): readonly Ip[] =>
    isGroupEid(record.eid)
      ? allAddressesIn(record)
      : record.locators.flatMap(({ address }) => ipOf(address) ?? []);
  const translated = new Map<string, string>();
  for (const entry of [...members, ...others]) {
    const [{ source, owner }, own] = [entry, addressesOf(entry)];
    const claimed = own.find(({ length }) => length === source?.length);
    if (source && claimed && hasDecentSiteId(owner.identity) && !includesIp(own, source))
      translated.set(formatIp(source), formatIp(claimed));
  }
  for (const [source, claimed] of translated)
    yield loss(
      "nat",
      source,
      `it registers the locator ${claimed}, so it is behind a NAT, and no traffic reaches it; give it a public address`,
    );
}
