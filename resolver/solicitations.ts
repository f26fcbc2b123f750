import type { Context } from "../host/context.ts";
import type { Alarm } from "../host/host.ts";
import type { Meter } from "../peer/throttle.ts";
import { ExpiryQueue } from "../store/expiry-queue.ts";
import { covers, type Eid, eidKey, firstAddress, isRange } from "../wire/eid.ts";
import { type Nonce, randomNonce } from "../wire/header.ts";
import { CONTROL_PORT, type Ip } from "../wire/ip.ts";
import { EVERYTHING, isEverything, writeSolicitation } from "../wire/map-request.ts";

/**
 * The wait after each SMR. Together they last longer than an ITR takes to find out that it has lost this
 * server.
 */
const WAITS = [500, 1000, 2000, 4000, 8000, 16_000];
const MAX_SENDS = WAITS.length + 1;
/** At most SLICE SMRs in each SLICE_TIME milliseconds, which is 10,000 a second. */
const SLICE = 100;
const SLICE_TIME = 10;
/** If more SMRs than this are pending for an ITR, one SMR tells it to look everything up again. */
const MAX_PENDING = 256;
const EVERYTHING_KEY = eidKey(EVERYTHING);

export interface RemoteItr {
  /** The ITR-RLOC that was answered, and its others. */
  readonly address: Ip;
  readonly others: readonly Ip[];
  /** The RLOC at which it asked. */
  readonly local: Ip;
  /** The last source EID that it has given. */
  ownEid?: Eid | undefined;
  readonly pending: Map<string, Pending>;
}

interface Pending {
  readonly itr: RemoteItr;
  readonly prefix: Eid;
  readonly maxSends: number;
  readonly nonce: Nonce;
  sends: number;
  expires: number;
  slot: number;
}

/** Sends a Map-Server's Solicit-Map-Requests (RFC 9301 §6.1), each until its ITR has asked again. */
export class Solicitations {
  private readonly queue = new ExpiryQueue<Pending>();
  private readonly alarm: Alarm;

  constructor(
    private readonly context: Pick<Context, "clock" | "random" | "network" | "peers">,
    private readonly meter: Meter,
  ) {
    this.alarm = context.clock.alarm(() => this.run());
  }

  /** Starts sending an SMR for `prefix`, at most `maxSends` times. */
  send(itr: RemoteItr, prefix: Eid, maxSends = MAX_SENDS): void {
    if (itr.pending.get(EVERYTHING_KEY)?.sends === 0) return;
    if (itr.pending.size >= MAX_PENDING) {
      for (const pending of itr.pending.values()) this.remove(pending);
      this.send(itr, EVERYTHING);
      return;
    }
    const former = itr.pending.get(eidKey(prefix));
    if (former) this.remove(former);
    const nonce = randomNonce(this.context.random);
    const pending = { itr, prefix, maxSends, nonce, sends: 0, expires: this.context.clock.now(), slot: 0 };
    itr.pending.set(eidKey(prefix), pending);
    this.queue.add(pending);
    this.alarm.by(0);
  }

  /** The ITR has been given an answer for `answered`. With `invoked`, it asked because of an SMR. */
  onAnswer(itr: RemoteItr, asked: Eid, answered: Eid, invoked: boolean): void {
    for (const pending of itr.pending.values()) {
      const { prefix, sends } = pending;
      // An SMR for everything is never cancelled, since no single request shows that it has arrived.
      if (isEverything(prefix)) continue;
      // Each SMR is sent at least once, since the ITR does not put every answer into its cache.
      if (sends > 0 && (covers(answered, prefix) || (invoked && covers(prefix, asked)))) this.remove(pending);
    }
  }

  /** Sends what is due. */
  run(): void {
    const now = this.context.clock.now();
    for (let sent = 0, next = this.queue.first; next; next = this.queue.first) {
      if (next.expires > now || sent++ === SLICE) {
        this.alarm.by(next.expires > now ? next.expires : now + SLICE_TIME);
        return;
      }
      this.transmit(next);
      next.expires = now + (WAITS[next.sends] ?? 0);
      if (++next.sends < next.maxSends) this.queue.update(next);
      else this.remove(next);
    }
  }

  private remove(pending: Pending): void {
    pending.itr.pending.delete(eidKey(pending.prefix));
    this.queue.remove(pending);
  }

  /** Every other try goes the way that the request came, since the ITR knows this server by that address. */
  private transmit({ itr: { address, others, local, ownEid }, prefix, nonce, sends }: Pending): void {
    const { network, peers } = this.context;
    const path =
      sends % 2 === 0 ? { from: local, to: address } : peers.pathTo([address, ...others], (sends + 1) >> 1);
    if (!path) return;
    const writer = network.begin();
    const to = { ip: path.to, port: CONTROL_PORT };
    const changed = isRange(prefix) && !isEverything(prefix) ? firstAddress(prefix) : undefined;
    // Open Overlay Router acts on an SMR only if the record is one of its own EIDs, so every other try names
    // one.
    const named = changed && sends % 2 === 1 && ownEid?.iid === prefix.iid ? ownEid : prefix;
    writeSolicitation(writer, nonce, network.rlocs, changed, named);
    if (this.meter.allowsBytes(to, writer.length, false)) network.send(to, path.from);
  }
}
