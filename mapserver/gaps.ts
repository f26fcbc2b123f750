/**
 * Tracks the gaps in this Map-Server's table: registrations that it may lack for now, because it has just
 * started or has stopped hearing from all other routers. It sends no reply for such an EID. An ITR would
 * believe a negative reply, whereas after no reply it asks again or asks another server.
 *
 * Each wait ends when the registrations have come, or at the latest when every running router must have sent
 * them.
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
/**
 * How long to wait for routers that this node does not know of, but that are running and will register soon.
 */
const GRACE = 3000;
/**
 * How long to wait for a router's other EIDs after its first Map-Register. A router that runs this program
 * sends them all together, and this allows for one retransmission.
 */
const RETRANSMIT_WAIT = 1500;
/**
 * How long to wait after the last member has joined. A member sends its EIDs together with its membership.
 */
const MEMBER_WAIT = 200;
const REVIEW_INTERVAL = 50;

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
  /** Called when a wait has ended, so that a request that got no reply may be answerable now. */
  readonly onClose: () => void;
}

interface Awaited extends FormerRegistrant {
  until: number;
}

export class Gaps {
  /** For each cause, the time until which no negative reply is sent. */
  private readonly waits = new Map<GapCause, number>();
  private readonly routers = new Map<string, Awaited>();
  /**
   * The prefixes that were registered before the start and have not come again, each with the number of
   * routers that had registered it.
   */
  private readonly prefixes = new PrefixTable<number>();
  /** How many of the awaited routers had more prefixes than the state file lists. */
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

  /** The longest that a running router takes to register again. */
  private get longestWait(): number {
    return Math.min(this.parts.timing.interval, MAX_WAIT);
  }

  get isEmpty(): boolean {
    return this.waits.size === 0 && this.routers.size === 0 && !this.parts.scsp?.isAligning;
  }

  /** Why negative replies are held back for now, if they are. */
  get cause(): GapCause | undefined {
    const [cause] = this.waits.keys();
    if (cause) return cause;
    if (this.unlisted > 0) return "starting";
    return this.parts.scsp?.isAligning ? "aligning" : undefined;
  }

  /** Why some answers are held back, where that has gone on for longer than a start usually takes. */
  get longCause(): GapCause | undefined {
    if (this.context.clock.now() - this.startedAt <= GRACE + REVIEW_INTERVAL) return undefined;
    return this.cause ?? (this.prefixes.values().next().done ? undefined : "starting");
  }

  /**
   * Begins the waits that follow a start of the node.
   * @param expectsRouters other routers may have been trying to register here before this node ran
   * @param ranBefore the node has run before. If it has no record of who registered then, it must give every
   * router time to register again.
   */
  start(expectsRouters: boolean, ranBefore: boolean): void {
    const { registrants, joined, scsp } = this.parts;
    this.startedAt = this.context.clock.now();
    for (const router of registrants.former ?? []) {
      this.routers.set(router.owner.key, { ...router, until: this.startedAt + this.longestWait });
      if (router.more) this.unlisted++;
      for (const prefix of router.prefixes) this.prefixes.set(prefix, (this.prefixes.get(prefix) ?? 0) + 1);
    }
    this.alarm.by(0);
    if (joined) {
      if (joined() !== "all") this.wait("joining", this.longestWait);
    } else if (ranBefore && !registrants.former) this.wait("starting", this.longestWait);
    else if (!scsp && (expectsRouters || this.routers.size > 0)) this.wait("starting", GRACE);
  }

  /** Notes that a Map-Register from another router has been accepted. */
  heard(owner: Owner): void {
    const now = this.context.clock.now();
    this.heardAt = now;
    if (this.waits.size > 0) this.shorten("cut-off", GRACE);
    const router = this.routers.size > 0 ? this.routers.get(owner.key) : undefined;
    if (!router || !hasDecentSiteId(owner.identity)) return;
    // A router with more prefixes than are listed needs many round trips, so each Map-Register extends its
    // wait.
    router.until = Math.min(
      now + RETRANSMIT_WAIT,
      router.more ? this.startedAt + this.longestWait : router.until,
    );
  }

  /**
   * Why the answer for `eid` is not known, if it is not. `matched` is the length of its best registration.
   */
  causeFor(eid: Eid, matched: number | undefined): GapCause | undefined {
    if ((this.prefixes.longestPrefix(eid)?.length ?? -1) > (matched ?? -1)) return "starting";
    return matched === undefined ? this.cause : undefined;
  }

  /**
   * The length of the shortest prefix around `eid` that covers none of the prefixes that are still awaited.
   */
  clearance(eid: Eid): number {
    if (this.routers.size === 0) return 0;
    return this.prefixes.hasInside(eid) ? eid.length + 1 : this.prefixes.clearance(eid);
  }

  private onChange({ eid, after, expired }: Change): void {
    if (after && this.routers.size > 0) this.prefixes.delete(eid);
    const { timing, hasPeers } = this.parts;
    // One router's registration may expire because it has died. Silence from all may be this node's own
    // fault.
    if (
      expired &&
      this.context.clock.now() - this.heardAt > (timing.interval + timing.timeout) / 2 &&
      hasPeers()
    )
      this.wait("cut-off", this.longestWait);
  }

  private wait(cause: GapCause, duration: number): void {
    this.waits.set(cause, this.context.clock.now() + duration);
    this.alarm.by(this.context.clock.now() + REVIEW_INTERVAL);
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
    if (state !== "none") this.shorten("joining", state === "all" ? MEMBER_WAIT : GRACE);
    const aligned = scsp?.isAligned === true;
    for (const [cause, until] of this.waits)
      if (now >= until || (aligned && cause !== "cut-off")) this.waits.delete(cause);
    for (const router of this.routers.values()) {
      const { prefixes, more, until } = router;
      const isBack = prefixes.length > 0 && !more && !prefixes.some((prefix) => this.prefixes.get(prefix));
      if (now >= until || aligned || isBack) this.settle(router);
    }
    if (this.waits.size < waits || this.routers.size < routers) onClose();
    if (this.waits.size + this.routers.size > 0) this.alarm.by(now + REVIEW_INTERVAL);
  }
}
