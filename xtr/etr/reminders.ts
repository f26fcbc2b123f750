import type { Context } from "../../host/context.ts";
import type { Sites } from "../../mapserver/sites.ts";
import { verifyWithAny } from "../../wire/auth.ts";
import { formatNonce } from "../../wire/header.ts";
import type { Endpoint } from "../../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../../wire/map-register.ts";
import { reminderIn } from "../../wire/reminder.ts";
import type { Registrar } from "./registrar.ts";

const MAX_REMEMBERED = 1024;
/** One that was meant for another router can be replayed here, so after a burst only one is obeyed in each `REFILL` milliseconds. */
const BURST = 32;
const REFILL = 2000;

/** Registers again at once for a Map-Server that has restarted. */
export class Reminders {
  /** The nonces of the last reminders. */
  private readonly obeyed = new Set<string>();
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
    const { network } = this.context;
    const reminder = reminderIn(notify);
    const site = reminder && this.sites.ownerOf(reminder.eid);
    const signing = site && verifyWithAny(notify, site.keys, site.legacy);
    if (!signing) return false;
    const nonce = formatNonce(notify.nonce);
    const isNew = !this.obeyed.has(nonce);
    // Unacknowledged, it comes again.
    if (isNew && !this.spend()) return true;
    writeAcknowledgement(network.begin(), notify, signing);
    network.send(from, to.ip);
    if (!isNew) return true;
    const [oldest] = this.obeyed.add(nonce).size > MAX_REMEMBERED ? this.obeyed : [];
    if (oldest) this.obeyed.delete(oldest);
    this.registrar.registerAgain();
    if (reminder.passOn) this.passOn();
    return true;
  }

  private spend(): boolean {
    const now = this.context.clock.now();
    const spentUntil = Math.max(this.spentUntil, now) + REFILL;
    if (spentUntil > now + BURST * REFILL) return false;
    this.spentUntil = spentUntil;
    return true;
  }
}
