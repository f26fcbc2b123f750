import type { Clock } from "../host/host.ts";
import { eidKey } from "../wire/eid.ts";
import { type Nonce, nonceDistance, sameNonce } from "../wire/header.ts";
import type { MapRegister } from "../wire/map-register.ts";

/** A burst is over after this long without a Map-Register. */
const PAUSE = 3000;
const MAX_BURSTS = 1024;
const MAX_EIDS = 4096;

interface Burst {
  /** The xTR's last nonce before it, and its highest within. */
  readonly floor: Nonce | undefined;
  highest: Nonce;
  /** The last nonce for each EID. */
  readonly nonces: Map<string, Nonce>;
  until: number;
}

/**
 * An xTR in the other address family reaches this server through several others, each with other EIDs,
 * so its Map-Registers arrive out of order. They were acknowledged there, and will not be sent again.
 * Within such a burst, nonces need rise only for each EID. No record is taken twice, or after a later
 * one about the same EID.
 */
export class Overtaken {
  private readonly bursts = new Map<string, Burst>();

  constructor(private readonly clock: Clock) {}

  /**
   * Notes a Map-Register that was passed on, and returns the keys of the EIDs for which it is news.
   * @param last the highest nonce of the `sender` before this one
   */
  admit(sender: string, { nonce, records }: MapRegister, last: Nonce | undefined): ReadonlySet<string> {
    const burst = this.burstOf(sender, nonce, last);
    const isAfter = (earlier: Nonce | undefined): boolean => !earlier || nonceDistance(earlier, nonce) > 0;
    const all = isAfter(burst.floor) ? records.map(({ eid }) => eidKey(eid)) : [];
    const keys = new Set(all.filter((key) => isAfter(burst.nonces.get(key))));
    if (keys.size === 0) return keys;
    for (const key of keys) burst.nonces.set(key, nonce);
    if (nonceDistance(burst.highest, nonce) > 0) burst.highest = nonce;
    burst.until = this.clock.now() + PAUSE;
    return keys;
  }

  private burstOf(sender: string, nonce: Nonce, last: Nonce | undefined): Burst {
    const known = this.bursts.get(sender);
    // Where something has come by another way, this does not know what it was about.
    const isWhole = known && last && sameNonce(known.highest, last) && known.nonces.size < MAX_EIDS;
    if (isWhole && this.clock.now() < known.until) return known;
    if (this.bursts.size >= MAX_BURSTS) this.bursts.clear();
    const burst = { floor: last, highest: last ?? nonce, nonces: new Map(), until: 0 };
    this.bursts.set(sender, burst);
    return burst;
  }
}
