import type { Context } from "../../host/context.ts";
import type { Sites } from "../../mapserver/sites.ts";
import { verifyWithAny } from "../../wire/auth.ts";
import { formatNonce } from "../../wire/header.ts";
import type { Endpoint, Ip } from "../../wire/ip.ts";
import { type MapNotify, writeAcknowledgement } from "../../wire/map-register.ts";
import { reminderIn } from "../../wire/reminder.ts";
import type { Registrar } from "./registrar.ts";

const MAX_REMEMBERED = 1024;
/**
 * A reminder that was meant for another router can be replayed to this one. So a token bucket limits them:
 * `BURST` at once, and after that one in each `REFILL` milliseconds.
 */
const BURST = 32;
const REFILL = 2000;

/**
 * Handles reminders: the Map-Notifies with which a Map-Server that has restarted asks this router to register
 * again at once. wire/reminder.ts describes them.
 */
export class Reminders {
  /** The nonces of the last reminders. */
  private readonly handled = new Set<string>();
  /** When the token bucket will be full again. */
  private bucketFullAt = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network">,
    private readonly registrar: Pick<Registrar, "registerAgain">,
    private readonly sites: Sites,
    private readonly hooks: {
      /** Reminds the routers that register with this node. */
      passOn(): void;
      /** The Map-Server has these addresses now. */
      moved(addresses: readonly Ip[]): void;
    },
  ) {}

  /** Returns whether the Map-Notify is an authentic reminder. */
  onMapNotify(notify: MapNotify, from: Endpoint, to: Endpoint): boolean {
    const { network } = this.context;
    const reminder = reminderIn(notify);
    const site = reminder && this.sites.ownerOf(reminder.eid);
    const signing = site && verifyWithAny(notify, site.keys, site.legacy);
    if (!signing) return false;
    const nonce = formatNonce(notify.nonce);
    const isNew = !this.handled.has(nonce);
    // Over the limit, the reminder is not acknowledged, so its sender will repeat it.
    if (isNew && !this.takeToken()) return true;
    writeAcknowledgement(network.begin(), notify, signing);
    network.send(from, to.ip);
    if (!isNew) return true;
    const [oldest] = this.handled.add(nonce).size > MAX_REMEMBERED ? this.handled : [];
    if (oldest) this.handled.delete(oldest);
    if (reminder.movedTo.length > 0) this.hooks.moved(reminder.movedTo);
    else this.registrar.registerAgain();
    if (reminder.passOn) this.hooks.passOn();
    return true;
  }

  private takeToken(): boolean {
    const now = this.context.clock.now();
    const bucketFullAt = Math.max(this.bucketFullAt, now) + REFILL;
    if (bucketFullAt > now + BURST * REFILL) return false;
    this.bucketFullAt = bucketFullAt;
    return true;
  }
}
