import type { Context } from "../host/context.ts";
import type { Alarm } from "../host/host.ts";
import type { Meter } from "../peer/throttle.ts";
import { ExpiryQueue } from "../store/expiry-queue.ts";
import { type Signing, verify } from "../wire/auth.ts";
import { sameBytes } from "../wire/bytes.ts";
import { sameEid } from "../wire/eid.ts";
import { formatNonce, type Nonce } from "../wire/header.ts";
import type { Endpoint, Ip } from "../wire/ip.ts";
import { type MapNotifyAck, writeSigned } from "../wire/map-register.ts";
import type { MappingRecord } from "../wire/record.ts";

/** RFC 9301 §5.7: three retransmissions three seconds apart, then three with backoff, then a last wait. */
const WAITS = [3000, 3000, 3000, 6000, 12_000, 24_000, 3000];
/**
 * RFC 9437 §5 asks that Map-Notifies be paced. At most SLICE in each SLICE_TIME milliseconds is 10,000 a
 * second.
 */
const SLICE = 100;
const SLICE_TIME = 10;
const MAX_NOTICES = 200_000;

export interface Notice {
  readonly nonce: Nonce;
  readonly records: readonly MappingRecord[];
  readonly signing: Signing;
  /** The addresses of one router. Each try takes another path to it. */
  readonly to: readonly Endpoint[];
  /**
   * The receiver has not shown that it has the key and may never have asked, so the bytes sent to it are
   * limited.
   */
  readonly unproven?: boolean;
  readonly done?: (acknowledged: boolean) => void;
}

interface Pending extends Notice {
  sends: number;
  expires: number;
  slot: number;
}

/** Sends unsolicited Map-Notifies until each is acknowledged. */
export class Notifier {
  private readonly byNonce = new Map<string, Set<Pending>>();
  private readonly queue = new ExpiryQueue<Pending>();
  private readonly alarm: Alarm;
  private sliceEnd = 0;
  private sentInSlice = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    private readonly meter: Meter,
  ) {
    this.alarm = context.clock.alarm(() => this.run());
  }

  /** Returns the function that stops trying. */
  send(notice: Notice): () => void {
    const pending = { ...notice, sends: 0, expires: this.context.clock.now(), slot: 0 };
    if (this.queue.size >= MAX_NOTICES) {
      this.context.drops.count(
        "table-full",
        notice.to[0],
        () => "too many Map-Notifies await acknowledgement",
      );
      notice.done?.(false);
      return () => undefined;
    }
    const key = formatNonce(notice.nonce);
    this.byNonce.set(key, (this.byNonce.get(key) ?? new Set<Pending>()).add(pending));
    this.queue.add(pending);
    this.alarm.by(0);
    return () => this.remove(pending);
  }

  /** Sends a Map-Notify that needs no acknowledgement. */
  sendOnce({ nonce, records, signing, unproven }: Omit<Notice, "to">, to: Endpoint, via?: Ip): void {
    const { network } = this.context;
    const writer = network.begin();
    writeSigned(writer, { type: "map-notify", flags: 0, nonce, records }, signing);
    if (!unproven || this.meter.allowsBytes(to, writer.length, false)) network.send(to, via);
  }

  /** Some ETRs acknowledge every Map-Notify, so one that nothing waits for is no fault. */
  onAck(ack: MapNotifyAck, from: Endpoint): void {
    // lispers.net leaves the records out.
    const about = ack.records[0]?.eid;
    const candidates = [...(this.byNonce.get(formatNonce(ack.nonce)) ?? [])].filter(
      ({ records }) => !about || records.some(({ eid }) => sameEid(eid, about)),
    );
    // Two routers may have used the same nonce. Prefer what was sent to this address, so that one router's
    // acknowledgement does not count for the other.
    const sentThere = candidates.filter(({ to }) => to.some(({ ip }) => sameBytes(ip, from.ip)));
    const pending = (sentThere.length > 0 ? sentThere : candidates).find(
      ({ signing }) => ack.algorithm === signing.algorithm && verify(ack, signing.key),
    );
    if (pending) {
      this.remove(pending);
      pending.done?.(true);
    } else if (candidates.length > 0)
      this.context.drops.count("bad-mac", from, () => "a Map-Notify-Ack has a wrong MAC");
  }

  private remove(pending: Pending): void {
    const key = formatNonce(pending.nonce);
    const others = this.byNonce.get(key);
    if (!others?.delete(pending)) return;
    if (others.size === 0) this.byNonce.delete(key);
    this.queue.remove(pending);
  }

  private run(): void {
    const now = this.context.clock.now();
    if (now >= this.sliceEnd) {
      this.sliceEnd = now + SLICE_TIME;
      this.sentInSlice = 0;
    }
    for (let next = this.queue.first; next; next = this.queue.first) {
      if (next.expires > now || this.sentInSlice++ >= SLICE) {
        this.alarm.by(next.expires > now ? next.expires : this.sliceEnd);
        return;
      }
      this.transmit(next, now);
    }
  }

  private transmit(pending: Pending, now: number): void {
    const wait = WAITS[pending.sends];
    const addresses = pending.to.map(({ ip }) => ip);
    const path = this.context.peers.pathTo(addresses, pending.sends++);
    if (wait === undefined || !path) {
      this.remove(pending);
      pending.done?.(false);
      return;
    }
    pending.expires = now + wait;
    this.queue.update(pending);
    this.sendOnce(pending, { ip: path.to, port: pending.to[0]?.port ?? 0 }, path.from);
  }
}
