/**
 * What this Map-Server cannot know for now: after a start, or when it has lost all
 * other routers. It says nothing of that, since an ITR believes a denial, and after a silence asks
 * again or elsewhere. Each wait ends when the registrations have come, or at the latest when every
 * living router must have sent them.
 */

import type { Context, Timing } from "../host/context.ts";
import type { Alarm } from "../host/host.ts";
import type { Change } from "../store/mapping.ts";
import type { Owner } from "../store/owner.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import type { MappingStore } from "../store/store.ts";
import type { Eid } from "../wire/eid.ts";
import { hasDecentSiteId } from "../wire/site-id.ts";
import type { FormerRegistrant, Registrants } from "./registrants.ts";

const MAX_WAIT = 60_000;
/** For routers that are running and call soon, but are not known here. */
const GRACE = 3000;
/** A router of this program sends all its EIDs together. This allows for one retransmission. */
const RESENT = 1500;
/** A member sends its EIDs together with its membership. */
const ARRIVAL = 200;
const REVIEW = 50;

export const GAP_CAUSES = {
  starting: "this node has just started, and not every router has registered again",
  joining: "this node has just started, and has not heard from every member",
  "cut-off": "this node has stopped hearing from all other routers",
  aligning: "SCSP is aligning",
} as const;
export type GapCause = keyof typeof GAP_CAUSES;

export interface GapParts {
  readonly store: MappingStore;
  readonly registrants: Registrants;
  readonly timing: Timing;
  /** In push mode: whether none, some or all of the members that this node knows of have joined. */
  readonly joined: (() => "none" | "some" | "all") | undefined;
  /** Whether another Map-Server may know what this one does not. */
  readonly hasPeers: () => boolean;
  readonly scsp: { readonly isAligning: boolean; readonly isAligned: boolean } | undefined;
  /** Something that was not known may be answered now. */
  readonly onClose: () => void;
}

interface Awaited extends FormerRegistrant {
  until: number;
}

export class Gaps {
  /** Until when nothing is denied, for each cause. */
  private readonly waits = new Map<GapCause, number>();
  private readonly routers = new Map<string, Awaited>();
  /** The prefixes that were registered before the start, and have not come again: by how many routers each. */
  private readonly prefixes = new PrefixTable<number>();
  /** How many of the routers had more prefixes than are listed. */
  private unlisted = 0;
  private readonly alarm: Alarm;
  private startedAt = 0;
  private heardAt: number;

  constructor(
    private readonly context: Pick<Context, "clock">,
    private readonly parts: GapParts,
  ) {
    this.heardAt = context.clock.now();
    this.alarm = context.clock.alarm(() => this.review());
    parts.store.watch((change) => change.origin === "registered" && this.onChange(change));
  }

  /** The longest that a living router takes to register again. */
  private get longest(): number {
    return Math.min(this.parts.timing.interval, MAX_WAIT);
  }

  get isEmpty(): boolean {
    return this.waits.size === 0 && this.routers.size === 0 && !this.parts.scsp?.isAligning;
  }

  /** Why nothing is denied for now, if so. */
  get cause(): GapCause | undefined {
    const [cause] = this.waits.keys();
    if (cause) return cause;
    if (this.unlisted > 0) return "starting";
    return this.parts.scsp?.isAligning ? "aligning" : undefined;
  }

  /** Why some answers are held back, where that has gone on for longer than a start usually takes. */
  get longCause(): GapCause | undefined {
    if (this.context.clock.now() - this.startedAt <= GRACE + REVIEW) return undefined;
    return this.cause ?? (this.prefixes.values().next().done ? undefined : "starting");
  }

  /**
   * @param expectsRouters others may have been calling on this node before it ran
   * @param ranBefore without a record of who registered, all must then be given time to
   */
  start(expectsRouters: boolean, ranBefore: boolean): void {
    const { registrants, joined, scsp } = this.parts;
    this.startedAt = this.context.clock.now();
    for (const router of registrants.former ?? []) {
      this.routers.set(router.owner.key, { ...router, until: this.startedAt + this.longest });
      if (router.more) this.unlisted++;
      for (const prefix of router.prefixes) this.prefixes.set(prefix, (this.prefixes.get(prefix) ?? 0) + 1);
    }
    this.alarm.by(0);
    if (joined) {
      if (joined() !== "all") this.wait("joining", this.longest);
    } else if (ranBefore && !registrants.former) this.wait("starting", this.longest);
    else if (!scsp && (expectsRouters || this.routers.size > 0)) this.wait("starting", GRACE);
  }

  /** A Map-Register of another router has been taken. */
  heard(owner: Owner): void {
    const now = this.context.clock.now();
    this.heardAt = now;
    if (this.waits.size > 0) this.shorten("cut-off", GRACE);
    const router = this.routers.size > 0 ? this.routers.get(owner.key) : undefined;
    if (!router || !hasDecentSiteId(owner.identity)) return;
    // A large table takes many round trips.
    router.until = Math.min(now + RESENT, router.more ? this.startedAt + this.longest : router.until);
  }

  /** Why the answer for `eid` is not known, if it is not. `matched` is the length of its best registration. */
  causeFor(eid: Eid, matched: number | undefined): GapCause | undefined {
    if ((this.prefixes.longestPrefix(eid)?.length ?? -1) > (matched ?? -1)) return "starting";
    return matched === undefined ? this.cause : undefined;
  }

  /** The shortest prefix around `eid` that hides nothing that is yet to come. */
  clearance(eid: Eid): number {
    if (this.routers.size === 0) return 0;
    return this.prefixes.hasInside(eid) ? eid.length + 1 : this.prefixes.clearance(eid);
  }

  private onChange({ eid, after, expired }: Change): void {
    if (after && this.routers.size > 0) this.prefixes.delete(eid);
    const { timing, hasPeers } = this.parts;
    // One router's registration may expire because it has died. Silence from all may be this node's own fault.
    if (
      expired &&
      this.context.clock.now() - this.heardAt > (timing.interval + timing.timeout) / 2 &&
      hasPeers()
    )
      this.wait("cut-off", this.longest);
  }

  private wait(cause: GapCause, duration: number): void {
    this.waits.set(cause, this.context.clock.now() + duration);
    this.alarm.by(this.context.clock.now() + REVIEW);
  }

  private shorten(cause: GapCause, duration: number): void {
    const until = this.waits.get(cause);
    if (until !== undefined) this.waits.set(cause, Math.min(until, this.context.clock.now() + duration));
  }

  private settle({ owner, prefixes, more }: Awaited): void {
    this.routers.delete(owner.key);
    if (more) this.unlisted--;
    for (const prefix of prefixes) {
      const count = this.prefixes.get(prefix) ?? 0;
      if (count > 1) this.prefixes.set(prefix, count - 1);
      else this.prefixes.delete(prefix);
    }
    this.parts.registrants.settle(owner);
  }

  private review(): void {
    const { joined, scsp, onClose } = this.parts;
    const now = this.context.clock.now();
    const [waits, routers] = [this.waits.size, this.routers.size];
    const state = this.waits.has("joining") ? joined?.() : "none";
    if (state !== "none") this.shorten("joining", state === "all" ? ARRIVAL : GRACE);
    const aligned = scsp?.isAligned === true;
    for (const [cause, until] of this.waits)
      if (now >= until || (aligned && cause !== "cut-off")) this.waits.delete(cause);
    for (const router of this.routers.values()) {
      const { prefixes, more, until } = router;
      const isBack = prefixes.length > 0 && !more && !prefixes.some((prefix) => this.prefixes.get(prefix));
      if (now >= until || aligned || isBack) this.settle(router);
    }
    if (this.waits.size < waits || this.routers.size < routers) onClose();
    if (this.waits.size + this.routers.size > 0) this.alarm.by(now + REVIEW);
  }
}
