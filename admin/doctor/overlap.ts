/** Finds other routers' registrations that take traffic away from this router's own hosts. */

import type { MappingSystem } from "../../node/mapping-system.ts";
import type { LispNode } from "../../node/node.ts";
import { formatAddress } from "../../wire/describe.ts";
import type { Eid } from "../../wire/eid.ts";
import { isGroupEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { sharesLocator } from "../../wire/record.ts";
import { type Finding, loss } from "./finding.ts";
import { localSubnets } from "./lans.ts";
import { firstOf } from "./sample.ts";

function locatorsOf({ locators }: MappingRecord): string {
  return locators.map(({ address }) => formatAddress(address)).join(", ");
}

/** The other routers that register one of this router's configured prefixes, where one of the two does not merge. */
function rivalsIn({ store, config, decent, moves }: MappingSystem): { eid: Eid; rivals: string }[] {
  const isHeldHere = (eid: Eid): boolean => decent.directory.mapResolversFor(eid) === "self";
  const held = firstOf(config.eids).flatMap(({ eid }) => {
    const own = isHeldHere(eid) && !isGroupEid(eid) ? store.get("local", eid)?.entries[0] : undefined;
    const entries = store.get("registered", eid)?.entries ?? [];
    const rivals = entries.filter(
      ({ merge, record }) => own && !(merge && own.merge) && !sharesLocator(record, own.record),
    );
    return entries.length > 1 && rivals.length > 0
      ? [{ eid, rivals: rivals.map(({ record }) => locatorsOf(record)).join(", ") }]
      : [];
  });
  return [
    ...held,
    ...moves
      .listConflicts()
      .flatMap(({ eid, rivals }) => (isHeldHere(eid) ? [] : [{ eid, rivals: rivals.join(", ") }])),
  ];
}

export function* checkOverlaps(node: LispNode): Generator<Finding> {
  for (const { eid, rivals } of node.systems.all.flatMap(rivalsIn))
    yield loss(
      "overlap",
      formatEid(eid),
      `${rivals} registers it too, so traffic goes to either router; remove it from one, or give it merge on both`,
    );
  for (const {
    subnet,
    eid,
    link,
    system: { store },
  } of localSubnets(node)) {
    const [own, lan] = [store.get("local", eid)?.record, eid.length > subnet.length ? eid : subnet];
    const inside = [...firstOf(store.within("registered", lan)), ...firstOf(store.within("cached", lan))];
    // A single host may have moved there, which is no fault.
    const rival = inside.find(
      ({ eid: other, record }) =>
        other.length > eid.length &&
        other.length < other.bytes.length * 8 &&
        record.locators.length > 0 &&
        own &&
        !sharesLocator(record, own),
    );
    if (rival)
      yield loss(
        "overlap",
        formatEid(rival.eid),
        `${locatorsOf(rival.record)} registers it, and it is part of the subnet on ${link}, whose traffic goes there; remove it from that router`,
      );
  }
}
