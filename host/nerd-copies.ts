import type { Eid } from "../wire/eid.ts";
import type { MappingRecord } from "../wire/record.ts";

export interface NerdMatch {
  readonly database: string;
  /** The same object for as long as the entry is in use and the database is not updated. */
  readonly record: MappingRecord;
}

/** The NERD databases that this machine keeps, as a node sees them. */
export interface NerdCopies {
  /** Undefined also where `live`, the mapping system's answer, outranks NERD. */
  match(eid: Eid, live?: MappingRecord): NerdMatch | undefined;
  /** A row for each database. */
  list(): { readonly name: string; readonly problem?: string | undefined }[];
}
