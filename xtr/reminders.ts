import type { Context } from "../host/context.ts";
import type { Sites } from "../mapserver/sites.ts";
import { verifyWithAny } from "../wire/auth.ts";
import type { Endpoint } from "../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../wire/map-register.ts";
import { reminderIn } from "../wire/reminder.ts";
import type { Registrar } from "./registrar.ts";

/** A reminder can be replayed, so after a burst only one is obeyed in each `REFILL` milliseconds. */
const BURST = 32;
const REFILL = 10_000;

/** Registers again at once for a Map-Server that has restarted. */
export class Reminders {
  /** When the allowance will be whole again. */
  private spentUntil = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    private readonly registrar: Pick<Registrar, "registerAgain">,
    private readonly sites: Sites,
    /** Reminds the routers that register with this node. */
    private readonly passOn: () => void,
  ) {}

  /** Returns whether the Map-Notify is an authentic reminder. */
  onMapNotify(notify: MapNotify, from: Endpoint, to: Endpoint): boolean {
    const { clock, network } = this.context;
    const reminder = reminderIn(notify);
    const site = reminder && this.sites.ownerOf(reminder.eid);
    const signing = site && verifyWithAny(notify, site.keys, site.legacy);
    if (!signing) return false;
    const spentUntil = Math.max(this.spentUntil, clock.now()) + REFILL;
    // Unacknowledged, it comes again.
    if (spentUntil > clock.now() + BURST * REFILL) return true;
    this.spentUntil = spentUntil;
    writeAcknowledgement(network.begin(), notify, signing);
    network.send(from, to.ip);
    this.registrar.registerAgain();
    if (reminder.passOn) this.passOn();
    return true;
  }
}
