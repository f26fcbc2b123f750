import type { Context, Timing } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { verifyWithAny } from "../../wire/auth.ts";
import { formatAddress } from "../../wire/describe.ts";
import { type Eid, eidKey, sameEid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { Endpoint } from "../../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../../wire/map-register.ts";
import { type MappingRecord, sharesLocator } from "../../wire/record.ts";
import type { Itr } from "../itr/itr.ts";
import type { LocalEid } from "./local-eid.ts";
import { mayMove } from "./local-eid.ts";
import type { Registrar } from "./registrar.ts";

/** How many times an EID in conflict is looked up during one registration timeout. */
const CHECKS = 30;

interface Conflict {
  readonly local: LocalEid;
  readonly rivals: readonly string[];
  readonly seen: number;
}

function isRival(record: MappingRecord, local: LocalEid): boolean {
  const claims = record.ttl !== 0 && record.locators.length > 0 && sameEid(record.eid, local.record.eid);
  return claims && !local.merge && !sharesLocator(record, local.record);
}

/** What an ETR does when a Map-Server says that another router has registered one of its EIDs. */
export class Moves {
  private readonly conflicts = new Map<string, Conflict>();
  private readonly watchers: ((eid: Eid) => void)[] = [];
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "log">,
    private readonly registrar: Registrar,
    private readonly itr: Pick<Itr, "resolve">,
    private readonly timing: Timing,
  ) {
    this.alarm = context.clock.alarm(() => this.review());
  }

  /** The locators of the other router that registers a configured EID. */
  rivalsOf(eid: Eid): readonly string[] | undefined {
    return this.conflicts.get(eidKey(eid))?.rivals;
  }

  /** `moved` is told of each EID that this router has given up. */
  watch(moved: (eid: Eid) => void): void {
    this.watchers.push(moved);
  }

  /** Each configured EID that another router registers too, with that router's locators. */
  listConflicts(): { eid: Eid; rivals: readonly string[] }[] {
    return [...this.conflicts.values()].map(({ local, rivals }) => ({ eid: local.record.eid, rivals }));
  }

  get conflictCount(): number {
    return this.conflicts.size;
  }

  /** Returns whether the Map-Notify is an authentic notice of a move. */
  onMapNotify(notify: MapNotify, from: Endpoint): boolean {
    const moved = notify.records.flatMap((record) => {
      const local = this.registrar.get(record.eid);
      const signing =
        local && isRival(record, local) && verifyWithAny(notify, local.site.keys, local.site.legacy);
      return signing ? [{ record, local, signing }] : [];
    });
    if (!moved[0]) return false;
    writeAcknowledgement(this.context.network.begin(), notify, moved[0].signing);
    this.context.network.send(from);
    for (const { record, local } of moved) {
      // A nonce that this node has sent since it added the EID shows that the notice is new. Any other notice
      // may be a replay, so the EID is looked up to confirm the move.
      if (this.registrar.sentSinceAdding(record.eid, notify.nonce)) this.onMoved(record, local);
      // A nonce from before the EID was added belongs to an earlier time when the EID was here. That notice
      // is ignored, because a lookup may still return the router that had the EID in between.
      else if (!this.registrar.sentBeforeAdding(record.eid, notify.nonce)) this.check(local);
    }
    return true;
  }

  private check(local: LocalEid): void {
    this.itr.resolve(local.record.eid, (outcome) => {
      const best = "records" in outcome ? outcome.records[0] : undefined;
      if (best && isRival(best, local)) this.onMoved(best, local);
    });
  }

  private onMoved(rival: MappingRecord, local: LocalEid): void {
    const { clock, log } = this.context;
    const { eid } = local.record;
    if (this.registrar.get(eid) !== local) return;
    const rivals = rival.locators.map(({ address }) => formatAddress(address));
    const fields = { eid: formatEid(eid), to: rivals.join(" ") };
    if (mayMove(local)) {
      this.registrar.remove(eid);
      log.info(fields, "EID moved; no longer registering it");
      for (const watcher of this.watchers) watcher(eid);
      return;
    }
    if (!this.rivalsOf(eid)) {
      log.error(
        fields,
        "conflict: another router registers this configured EID; remove it from one, or merge on both",
      );
    }
    this.conflicts.set(eidKey(eid), { local, rivals, seen: clock.now() });
    this.alarm.by(clock.now() + this.timing.timeout / CHECKS);
  }

  /**
   * During a conflict, lookups return sometimes one router and sometimes the other. So the conflict is over
   * only when the other router has not been seen for a whole registration timeout.
   */
  private review(): void {
    const { clock, log } = this.context;
    for (const [key, { local, seen }] of this.conflicts) {
      if (clock.now() - seen < this.timing.timeout && this.registrar.get(local.record.eid) === local)
        this.check(local);
      else {
        this.conflicts.delete(key);
        log.info({ eid: formatEid(local.record.eid) }, "conflict is over");
      }
    }
    if (this.conflicts.size > 0) this.alarm.by(clock.now() + this.timing.timeout / CHECKS);
  }
}
