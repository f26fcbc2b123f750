import { ipOf } from "../wire/address.ts";
import { sameBytes } from "../wire/bytes.ts";
import type { Eid } from "../wire/eid.ts";
import type { Nonce } from "../wire/header.ts";
import type { Ip } from "../wire/ip.ts";
import type { MappingRecord } from "../wire/record.ts";
import type { Owner } from "./owner.ts";
import { NO_OWNER, sameOwner } from "./owner.ts";

/** Where a mapping came from. Each reader names the origin that it wants. */
export const ORIGINS = ["local", "registered", "cached"] as const;
export type Origin = (typeof ORIGINS)[number];

/** What SCSP needs to know of a registration, in order to compare it with other servers' versions. */
export interface Stamp {
  /** Its SCSP version. The originator is "" where every Map-Server was sent the Map-Register itself. */
  readonly originator: string;
  readonly sequence: number;
  /** The key-id and nonce of its Map-Register. `replayProtected` says that the nonce was required to rise. */
  readonly keyId: number;
  readonly replayProtected: boolean;
  readonly nonce: Nonce;
  /** When its first Map-Server took it, in milliseconds since 1970. */
  readonly time: number;
  /** When it and all its earlier versions will have expired, on the monotonic clock. */
  readonly horizon: number;
}

/** One source's record for one EID-prefix: an xTR's registration, a local EID or a cached reply. */
export interface Entry {
  readonly origin: Origin;
  /** Tells apart the entries for one prefix. For a registration it is the xTR. */
  readonly owner: Owner;
  readonly record: MappingRecord;
  /** The merge-request and proxy Map-Reply bits of RFC 9301 §5.6. */
  readonly merge: boolean;
  readonly proxy: boolean;
  /** Where its ETR can sign Map-Replies (RFC 9303 §6.3), the key-id that it registered with. */
  readonly secKeyId?: number | undefined;
  /** The site whose limit it counts towards. */
  readonly site?: string | undefined;
  /** The address that it came from. */
  readonly source?: Ip | undefined;
  /** Its xTR sent it to this node itself, not to a group or through a relay. */
  readonly direct?: boolean | undefined;
  /** For a cached entry: the Map-Server that was asked, and the RLOC that it was asked from. */
  readonly server?: { readonly from: Ip; readonly to: Ip } | undefined;
  /** When its xTR got the EID, where that is known. For a cached entry, when it was learned. */
  readonly since?: number | undefined;
  /** Present with SCSP. */
  readonly stamp?: Stamp | undefined;
  /** On the monotonic clock; Infinity for never. */
  readonly expires: number;
}

/** All that one origin holds for one EID-prefix. */
export interface Mapping {
  readonly eid: Eid;
  readonly origin: Origin;
  /** Oldest first. */
  readonly entries: readonly Entry[];
  /** The entries that count: the newest, or if that asked for a merge, all that did. */
  readonly active: readonly Entry[];
  /** What a Map-Reply would carry. */
  readonly record: MappingRecord;
  /** Whether a Map-Server answers for the ETR. */
  readonly proxy: boolean;
}

/** What the store tells its watchers. A refresh that alters only the time of expiry is not reported. */
export interface Change {
  readonly origin: Origin;
  readonly eid: Eid;
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
  readonly expired: boolean;
  /** The record that a proxy reply carried before the change, if one may have been given. */
  readonly previous: MappingRecord | undefined;
}

/** Where a registration's ETR can be reached: the address that it came from, and then its locators. */
export function addressesOf({ source, record }: Entry): Ip[] {
  return [...(source ? [source] : []), ...record.locators.flatMap(({ address }) => ipOf(address) ?? [])];
}

/** Whether two entries come from one xTR. If neither has an owner, their source addresses decide. */
export function sameXtr(a: Entry, b: Entry): boolean {
  return (
    sameOwner(a.owner, b.owner) &&
    (!sameOwner(a.owner, NO_OWNER) || !a.source || !b.source || sameBytes(a.source, b.source))
  );
}
