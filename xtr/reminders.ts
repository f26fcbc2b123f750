import type { Context } from "../host/context.ts";
import type { Sites } from "../mapserver/sites.ts";
import { verifyWithAny } from "../wire/auth.ts";
import type { Endpoint } from "../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../wire/map-register.ts";
import type { Registrar } from "./registrar.ts";

/** A reminder can be replayed, so after a burst only one is obeyed in each `REFILL` milliseconds. */
const BURST = 32;
const REFILL = 10_000;

/**
 * Registers again at once for a Map-Server that has restarted. That says so with a Map-Notify whose one
 * record has no locator and a TTL of 0, under the key of the record's site.
 */
export class Reminders {
  /** When the allowance will be whole again. */
  private spentUntil = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    private readonly registrar: Pick<Registrar, "registerAgain">,
    private readonly sites: Sites,
  ) {}

  /** Returns whether the Map-Notify is an authentic reminder. */
  onMapNotify(notify: MapNotify, from: Endpoint, to: Endpoint): boolean {
    const { clock, network } = this.context;
    const [record, second] = notify.records;
    const site =
      record?.ttl === 0 && record.locators.length === 0 && !second && this.sites.ownerOf(record.eid);
    const signing = site && verifyWithAny(notify, site.keys, site.legacy);
    if (!signing) return false;
    const spentUntil = Math.max(this.spentUntil, clock.now()) + REFILL;
    // Unacknowledged, it comes again.
    if (spentUntil > clock.now() + BURST * REFILL) return true;
    this.spentUntil = spentUntil;
    writeAcknowledgement(network.begin(), notify, signing);
    network.send(from, to.ip);
    this.registrar.registerAgain(from.ip);
    return true;
  }
}
