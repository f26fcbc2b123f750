import type { Clock } from "../host/host.ts";
import { eidKey } from "../wire/eid.ts";
import { type Nonce, nonceDistance, sameNonce } from "../wire/header.ts";
import type { MapRegister } from "../wire/map-register.ts";

/** A burst is over after this long without a Map-Register. */
const PAUSE = 3000;
const MAX_BURSTS = 1024;
/** EIDs in one burst, and in all of them. */
const [MAX_EIDS, MAX_TOTAL] = [4096, 131_072];
/**
 * How many nonces a Map-Register may lag when it comes straight from its xTR. One that lags more is from an
 * earlier run of that xTR, or from another router with the same xTR-ID.
 */
const MAX_DIRECT_LAG = 65_536;

interface Burst {
  /** The xTR's last nonce before the burst. `highest` is its highest within the burst. */
  readonly floor: Nonce | undefined;
  highest: Nonce;
  /** The last nonce for each EID. */
  readonly nonces: Map<string, Nonce>;
  until: number;
}

/**
 * Accepts Map-Registers that have been overtaken by later ones. A router that runs this program sends several
 * at once (a burst), and they may arrive out of order: over two uplinks, in two address families, or through
 * other Map-Servers. If the late one were refused as a replay, its EIDs would wait for a retransmission, or
 * for the next refresh if another server has acknowledged it.
 *
 * So within a burst, the nonce has to rise only for each EID. No record is accepted twice, or after a later
 * one about the same EID.
 */
export class Overtaken {
  private readonly bursts = new Map<string, Burst>();
  /** The EIDs of all bursts. */
  private total = 0;

  constructor(private readonly clock: Clock) {}

  /**
   * Notes a Map-Register, and returns the keys of those of its EIDs for which no Map-Register with this nonce
   * or a later one has come.
   * @param last the highest nonce of the `sender` before this one
   * @param relayed another Map-Server has passed it on, perhaps from a long queue
   */
  admit(
    sender: string,
    { nonce, records }: MapRegister,
    last: Nonce | undefined,
    relayed: boolean,
  ): ReadonlySet<string> {
    const burst = this.burstOf(sender, nonce, last);
    const isAfter = (earlier: Nonce | undefined): boolean => !earlier || nonceDistance(earlier, nonce) > 0;
    const isRecent = relayed || nonceDistance(nonce, burst.highest) <= MAX_DIRECT_LAG;
    const all = isRecent && isAfter(burst.floor) ? records.map(({ eid }) => eidKey(eid)) : [];
    const keys = new Set(all.filter((key) => isAfter(burst.nonces.get(key))));
    if (keys.size === 0) return keys;
    this.total -= burst.nonces.size;
    for (const key of keys) burst.nonces.set(key, nonce);
    this.total += burst.nonces.size;
    if (nonceDistance(burst.highest, nonce) > 0) burst.highest = nonce;
    burst.until = this.clock.now() + PAUSE;
    return keys;
  }

  private burstOf(sender: string, nonce: Nonce, last: Nonce | undefined): Burst {
    // Forgetting is safe: a late Map-Register is then refused.
    if (this.bursts.size > MAX_BURSTS || this.total > MAX_TOTAL) {
      this.bursts.clear();
      this.total = 0;
    }
    const known = this.bursts.get(sender);
    // If a later nonce has come by SCSP, it is not known here which EIDs that was for, so a new burst begins.
    const isComplete = known && last && sameNonce(known.highest, last) && known.nonces.size < MAX_EIDS;
    if (isComplete && this.clock.now() < known.until) return known;
    this.total -= known?.nonces.size ?? 0;
    const burst = { floor: last, highest: last ?? nonce, nonces: new Map(), until: 0 };
    this.bursts.set(sender, burst);
    return burst;
  }
}
