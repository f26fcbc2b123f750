/**
 * A Map-Server may answer with a part of a registered prefix, so as to hide no other. A node in several
 * mapping systems must know how long the prefix really is, to choose the most specific among them. It
 * asks for that by the Site-ID of its Map-Request, and is told in the Map-Version of the first record.
 */
import { type Identity, isOwnKind, ownSiteId, SITE_ID_SIZE } from "./header.ts";
import type { MappingRecord } from "./record.ts";

const WANTS_LENGTH = 2;
const MARK = 0xf00;

export function askingForLengths(xtrId: Uint8Array): Identity {
  return { xtrId, siteId: ownSiteId(false).with(SITE_ID_SIZE - 1, WANTS_LENGTH) };
}

export function wantsLengths(identity: Identity | undefined): boolean {
  return identity?.siteId[SITE_ID_SIZE - 1] === WANTS_LENGTH && isOwnKind(identity);
}

/** `length` is that of the registration from which the first record comes, if any. */
export function withRegisteredLength(
  records: readonly MappingRecord[],
  length: number | undefined,
): MappingRecord[] {
  return records.map((record, index) =>
    index === 0 && length !== undefined && length <= 0xff ? { ...record, version: MARK | length } : record,
  );
}

export function registeredLengthOf({ version, eid }: MappingRecord): number | undefined {
  return version >= MARK && version - MARK <= eid.length ? version - MARK : undefined;
}
