import type { Random } from "../host/host.ts";
import { type Entry, type Mapping, sameXtr } from "../store/mapping.ts";
import type { Signing } from "../wire/auth.ts";
import { CONTROL_PORT } from "../wire/ip.ts";
import { sharesLocator } from "../wire/record.ts";
import type { Notifier } from "./notifier.ts";
import type { ReplayGuard } from "./replay-guard.ts";
import type { Site } from "./sites.ts";

/**
 * The registrations that `arrived` takes an EID away from. A refresh takes nothing away, or one that
 * crossed a move on the wire would make both routers give the EID up.
 */
function displacedBy(arrived: Entry, mapping: Mapping): Entry[] {
  const refresh = mapping.entries.some((entry) => sameXtr(entry, arrived));
  if (arrived.merge || arrived.record.locators.length === 0 || refresh) return [];
  return mapping.active.filter((entry) => !entry.merge && !sharesLocator(entry.record, arrived.record));
}

/** Tells an ETR that its EID has moved. Only a Map-Server that it registers with itself does so. */
export class MoveNotices {
  constructor(
    private readonly random: Random,
    private readonly replays: ReplayGuard,
    private readonly notifier: Notifier,
  ) {}

  /** `mapping` is as it was before `arrived`, which was signed with `signing`. */
  announce(arrived: Entry, mapping: Mapping, site: Site, signing: Signing): void {
    for (const { owner, source, direct } of displacedBy(arrived, mapping)) {
      if (!direct || !source) continue;
      // The ETR's own last nonce shows it that this is news and not a replay.
      const last = owner ? this.replays.lastOf(owner, site.keys) : undefined;
      this.notifier.send({
        nonce: last?.nonce ?? { high: this.random.u32(), low: this.random.u32() },
        records: [arrived.record],
        signing: { ...signing, key: last?.key ?? signing.key, coverage: "whole" },
        to: [{ ip: source, port: CONTROL_PORT }],
      });
    }
  }
}
