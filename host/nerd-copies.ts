import type { Eid } from "../wire/eid.ts";
import type { MappingRecord } from "../wire/record.ts";

export interface NerdMatch {
  readonly database: string;
  /**
   * It is the same object at each lookup, until the database is updated or its cache of decoded records
   * fills.
   */
  readonly record: MappingRecord;
}

/** The NERD databases that this machine keeps, as a node sees them. */
export interface NerdCopies {
  /**
   * The longest match in any database. `live` is the mapping system's answer, if there is one. The result is
   * undefined if nothing matches, or if `live` takes precedence over NERD.
   */
  match(eid: Eid, live?: MappingRecord): NerdMatch | undefined;
  /** The prefixes of one instance's entries. The databases may be replaced during the iteration. */
  prefixes(instance: number): Iterable<Eid>;
  /** `changed` is called when a database has been replaced. */
  watch(changed: () => void): void;
  /** A row for each database. */
  list(): { readonly name: string; readonly problem?: string | undefined }[];
}
