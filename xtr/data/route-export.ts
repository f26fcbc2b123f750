/**
 * Keeps a kernel table with a route for each mapping that the node is kept told of, for a routing daemon to announce.
 * The table is empty while the node is cut off from the other routers (cut-off.ts). The work is done a slice in each
 * turn of the event loop, so a large table holds up no packet.
 */

import type { Alarm, Clock } from "../../host/host.ts";
import type { MappedRoutes } from "../../host/tunnels.ts";
import { type Eid, eidKey } from "../../wire/eid.ts";

const SLICE = 50;
const MAX_ROUTES = 1_000_000;
const RETRY = 1000;

export interface ExportSource {
  /** Whether the prefix should have a route. */
  has(prefix: Eid): boolean;
  /** Every prefix for which that may be so. The mappings may change during the iteration. */
  candidates(): Iterable<Eid>;
}

export class RouteExport {
  /** What has last gone wrong, until it works again. */
  problem: string | undefined;
  private readonly exported = new Map<string, Eid>();
  /** The prefixes whose mappings have changed. They go before the rest of a pass over all. */
  private readonly changes = new Map<string, Eid>();
  private pass: Iterator<Eid> | undefined;
  /** The kernel may have lost routes, so the pass writes them all. */
  private rewrites = false;
  private enabled = false;
  private readonly alarm: Alarm;
  private readonly retry: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly instance: number,
    private readonly routes: MappedRoutes,
    private readonly source: ExportSource,
  ) {
    this.alarm = clock.alarm(() => this.work());
    this.retry = clock.alarm(() => this.reviewAll());
    routes.watch((prefix) => {
      if (prefix) this.exported.delete(eidKey({ ...prefix, iid: instance }));
      if (prefix) this.changed({ ...prefix, iid: instance });
      else this.reviewAll(true);
    });
  }

  get size(): number {
    return this.exported.size;
  }

  enable(enabled: boolean): void {
    if (enabled === this.enabled) return;
    this.enabled = enabled;
    this.reviewAll();
  }

  changed(prefix: Eid): void {
    if (prefix.iid !== this.instance || !this.enabled) return;
    this.changes.set(eidKey(prefix), prefix);
    this.alarm.by(0);
  }

  reviewAll(rewrite = false): void {
    this.rewrites ||= rewrite;
    this.problem = undefined;
    this.pass = this.everything();
    this.alarm.by(0);
  }

  private *everything(): Generator<Eid> {
    yield* this.exported.values();
    this.rewrites = false;
    if (this.enabled) yield* this.source.candidates();
  }

  private work(): void {
    let count = 0;
    for (const [key, prefix] of this.changes) {
      if (count++ === SLICE) break;
      this.changes.delete(key);
      this.update(prefix);
    }
    for (; this.pass && count < SLICE; count++) {
      const next = this.pass.next();
      if (next.done) this.pass = undefined;
      else this.update(next.value);
    }
    if (this.pass || this.changes.size > 0) this.alarm.by(0);
  }

  private update(prefix: Eid): void {
    const key = eidKey(prefix);
    const [present, wanted] = [this.exported.has(key), this.enabled && this.source.has(prefix)];
    if (present === wanted && !(present && this.rewrites)) return;
    if (!present && this.exported.size >= MAX_ROUTES) {
      this.problem = `there are more than ${MAX_ROUTES} mappings, and the rest have no route`;
      return;
    }
    const failure = this.routes.set(prefix, wanted);
    if (wanted && !failure) this.exported.set(key, prefix);
    // A route that could not be removed stays on the list, so that the next pass tries again.
    else if (wanted || !failure) this.exported.delete(key);
    if (!failure) return;
    this.problem = `the kernel refuses a route: ${failure}`;
    this.retry.by(this.clock.now() + RETRY);
  }
}
