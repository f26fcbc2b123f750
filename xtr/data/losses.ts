import type { Clock } from "../../host/host.ts";
import type { Eid } from "../../wire/eid.ts";
import { ipEid } from "../../wire/eid.ts";
import type { IpHeader } from "../../wire/ip-header.ts";

/**
 * Why a packet for the overlay did not get into the tunnel:
 *
 *     not-an-eid     its destination has a mapping, and its source is not one of this router's EIDs
 *     came-back      it is for one of this router's EIDs, and the kernel has routed it into the tunnel
 *     no-answer      the lookup of its destination has failed
 *     no-locator     its mapping has no locator that this router can use
 *     unregistered   its destination is in the sites, and nobody has registered it
 */
export type LossKind = "not-an-eid" | "came-back" | "no-answer" | "no-locator" | "unregistered";

export interface Loss {
  readonly kind: LossKind;
  readonly source: Eid;
  readonly destination: Eid;
  readonly time: number;
}

/** Remembers the last such packet of each kind, for `doctor`. */
export class Losses {
  private readonly last = new Map<LossKind, Loss>();

  constructor(private readonly clock: Pick<Clock, "now">) {}

  note(kind: LossKind, iid: number, { source, destination }: IpHeader): void {
    const time = this.clock.now();
    if (time - (this.last.get(kind)?.time ?? Number.NEGATIVE_INFINITY) < 1000) return;
    this.last.set(kind, {
      kind,
      source: ipEid(iid, source.slice()),
      destination: ipEid(iid, destination.slice()),
      time,
    });
  }

  /** Those of the last so many milliseconds. */
  within(duration: number): Loss[] {
    return [...this.last.values()].filter(({ time }) => this.clock.now() - time < duration);
  }
}
