import type { Context } from "../host/context.ts";
import { addressesOf, type Entry, type Mapping, sameXtr } from "../store/mapping.ts";
import type { Signing } from "../wire/auth.ts";
import { randomNonce } from "../wire/header.ts";
import { CONTROL_PORT, includesIp } from "../wire/ip.ts";
import { sharesLocator } from "../wire/record.ts";
import { hasDecentSiteId } from "../wire/site-id.ts";
import type { Notifier } from "./notifier.ts";
import type { ReplayGuard } from "./replay-guard.ts";
import type { Site } from "./sites.ts";

/**
 * When two ETRs register one EID with different locators, tells the one that got the EID first that it has
 * moved.
 */
export class MoveNotices {
  constructor(
    private readonly context: Pick<Context, "random" | "network">,
    private readonly replays: ReplayGuard,
    private readonly notifier: Notifier,
    /**
     * Whether to tell an xTR whose Map-Register was relayed here. In pull mode the node that an outside xTR
     * registers with may not hold its EID, and so cannot tell it.
     */
    private readonly tellsRelayed: boolean,
  ) {}

  /** `mapping` is as it was before `arrived`, which was signed with `signing`. */
  announce(arrived: Entry, mapping: Mapping, site: Site, signing: Signing): void {
    if (arrived.merge || arrived.record.locators.length === 0) return;
    const refresh = mapping.entries.some((entry) => sameXtr(entry, arrived));
    for (const other of mapping.entries) {
      if (other.merge || sameXtr(other, arrived) || sharesLocator(other.record, arrived.record)) continue;
      // An ETR of another implementation does not say how long it has had the EID, so its refresh may mean
      // that the host has come back to it.
      if (refresh && (arrived.since === undefined || other.since === undefined)) continue;
      const stale = arrived.since !== undefined && other.since !== undefined && arrived.since < other.since;
      if (stale) this.tell(arrived, other, site, signing);
      else this.tell(other, arrived, site, signing);
    }
  }

  private tell(older: Entry, newer: Entry, site: Site, signing: Signing): void {
    const { owner, source, direct } = older;
    const { random, network } = this.context;
    // This router's own registration may have come back by SCSP, and no other server would tell it.
    if (!source || !(direct || this.tellsRelayed || includesIp(network.rlocs, source))) return;
    // The Map-Notify carries the ETR's own last nonce, from which the ETR can tell that it is not a replay.
    const last = owner.identity && this.replays.lastOf(owner, site.keys);
    this.notifier.send({
      nonce: last?.nonce ?? randomNonce(random),
      records: [newer.record],
      signing: { ...signing, key: last?.key ?? signing.key, coverage: "whole" },
      to: (hasDecentSiteId(owner.identity) ? addressesOf(older) : [source]).map((ip) => ({
        ip,
        port: CONTROL_PORT,
      })),
    });
  }
}
