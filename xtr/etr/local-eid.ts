import type { Site } from "../../mapserver/sites.ts";
import { ipAddress, RECEIVER_LEVEL } from "../../wire/address.ts";
import { type Eid, isGroupEid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import { Action, type Locator, type MappingRecord, ownLocator, sortLocators } from "../../wire/record.ts";

export interface Rloc {
  readonly address: Ip;
  readonly priority: number;
  readonly weight: number;
}

export interface EidOptions {
  readonly eid: Eid;
  /** Minutes. */
  readonly ttl: number;
  readonly proxyReply: boolean;
  readonly merge: boolean;
  /** The EID is registered only while this interface works. */
  readonly interface?: string | undefined;
  /** The hosts that are seen on that interface are registered too. */
  readonly discover?: boolean | undefined;
}

/** Short enough that a changed mapping reaches every ITR soon. */
export const DEFAULT_TTL = 10;

/** An EID that this ETR registers. */
export interface LocalEid {
  readonly record: MappingRecord;
  /** Replaced by a reload. */
  site: Site;
  readonly proxy: boolean;
  readonly merge: boolean;
  /** Where it comes from: the file, `eid add`, the neighbour table, `import-table`, or membership of a push group. */
  readonly kind: "configured" | "added" | "discovered" | "imported" | "membership";
}

/** Whether the router gives the EID up when another one registers it. */
export function mayMove({ kind }: LocalEid): boolean {
  return kind === "added" || kind === "discovered";
}

/** RFC 8378 §5.1.2: a receiver is one entry of an RLE, so that it gets each packet once. */
function receiverLocators(rlocs: readonly Rloc[]): Locator[] {
  return rlocs.slice(0, 1).map(({ address, priority, weight }) => {
    const entries = [{ level: RECEIVER_LEVEL, address: ipAddress(address) }];
    return ownLocator({ kind: "rle", entries }, priority, weight);
  });
}

/** `rlocs` has the most preferred first. */
export function localEid(
  options: EidOptions,
  site: Site,
  rlocs: readonly Rloc[],
  kind: LocalEid["kind"],
): LocalEid {
  const { eid, ttl } = options;
  const group = isGroupEid(eid);
  const locators = group
    ? receiverLocators(rlocs)
    : sortLocators(
        rlocs.map(({ address, priority, weight }) => ownLocator(ipAddress(address), priority, weight)),
      );
  const record = { eid, ttl, action: Action.none, authoritative: true, version: 0, locators };
  return { record, site, proxy: group || options.proxyReply, merge: group || options.merge, kind };
}
