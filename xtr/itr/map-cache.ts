import type { Clock } from "../../host/host.ts";
import type { Ends } from "../../peer/path.ts";
import type { Mapping } from "../../store/mapping.ts";
import { NO_OWNER } from "../../store/owner.ts";
import type { MappingStore } from "../../store/store.ts";
import type { Eid } from "../../wire/eid.ts";
import type { Ip } from "../../wire/ip.ts";
import { type MappingRecord, ttlMilliseconds } from "../../wire/record.ts";

export const MAX_LIFETIME = 24 * 3_600_000;

/**
 * The mappings that the ITR has looked up. A covering entry never outlives a more-specific one, since it
 * would then be used for that one's traffic (RFC 9301 §5.5).
 */
export class MapCache {
  constructor(
    private readonly clock: Clock,
    private readonly store: MappingStore,
    private readonly limit: () => number,
  ) {}

  match(eid: Eid): Mapping | undefined {
    return this.store.match("cached", eid);
  }

  /** `records` is a best match followed by its more-specifics. */
  learn(records: readonly MappingRecord[], source: Ip, server?: Ends): void {
    const [best] = records;
    if (!best) return;
    const lifetime = Math.min(
      ...records.map(({ ttl }) => ttlMilliseconds(ttl) ?? MAX_LIFETIME),
      MAX_LIFETIME,
    );
    if (lifetime === 0 || records.length > this.limit()) {
      this.forget(best.eid);
      return;
    }
    this.removeAll(this.store.within("cached", best.eid));
    while (this.store.size("cached") + records.length > this.limit()) {
      this.forget(this.store.nextToExpire("cached")?.eid ?? best.eid);
    }
    const since = this.clock.now();
    const expires = since + lifetime;
    this.shorten(this.store.allCovering("cached", best.eid), expires);
    for (const record of records) {
      this.store.put({
        origin: "cached",
        owner: NO_OWNER,
        record,
        merge: false,
        proxy: false,
        source,
        server,
        since,
        expires,
      });
    }
  }

  /** Removes every entry that overlaps `eid`. */
  forget(eid: Eid): void {
    this.removeAll(this.store.within("cached", eid));
    this.remove(eid);
  }

  removeOne(eid: Eid): void {
    this.store.remove("cached", eid, NO_OWNER);
  }

  /** Removes an entry and those that cover it, which would otherwise be used for its traffic. */
  remove(eid: Eid): void {
    this.removeAll(this.store.allCovering("cached", eid));
  }

  /** Makes every entry that overlaps `eid` expire within `lifetime`, unless it is learned again. */
  expireWithin(eid: Eid, lifetime: number): void {
    this.shorten(
      [...this.store.allCovering("cached", eid), ...this.store.within("cached", eid)],
      this.clock.now() + lifetime,
    );
  }

  expireAllWithin(lifetime: number): void {
    this.shorten(this.store.list("cached"), this.clock.now() + lifetime);
  }

  private shorten(mappings: Iterable<Mapping>, expires: number): void {
    for (const entry of [...mappings].flatMap(({ entries }) => entries)) {
      if (entry.expires > expires) this.store.put({ ...entry, expires });
    }
  }

  private removeAll(mappings: Iterable<Mapping>): void {
    for (const { eid } of [...mappings]) this.removeOne(eid);
  }
}
