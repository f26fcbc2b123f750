import type { Timing } from "../host/context.ts";
import type { Clock } from "../host/host.ts";
import type { Owner } from "../store/owner.ts";
import { ipOf, rleEntriesOf } from "../wire/address.ts";
import { sameBytes } from "../wire/bytes.ts";
import { type Nonce, nonceDistance } from "../wire/header.ts";
import { type Ip, includesIp } from "../wire/ip.ts";
import type { MapRegister } from "../wire/map-register.ts";

const MAX_ROUTERS = 65_536;

interface Sender {
  readonly owner: Owner;
  source: Ip;
  acceptedAt: number;
  /**
   * The last Map-Register under this xTR-ID that another router sent. `isLive` is set once a second one has
   * come with a higher nonce, which a single replayed message cannot do.
   */
  otherRouter?: {
    readonly source: Ip;
    readonly nonce: Nonce;
    readonly time: number;
    readonly isLive: boolean;
  };
}

export interface Duplicate {
  readonly owner: Owner;
  readonly accepted: Ip;
  readonly refused: Ip;
}

function locatorsIn({ records }: MapRegister): Ip[] {
  return records
    .flatMap(({ locators }) =>
      locators.flatMap(({ address }) => [address, ...rleEntriesOf(address).map((each) => each.address)]),
    )
    .flatMap((address) => ipOf(address) ?? []);
}

/**
 * Finds two routers with one xTR-ID. They share one nonce counter here, so the Map-Registers of one look
 * like replays. Unlike replays, they name other locators, and their nonces rise.
 */
export class Duplicates {
  private readonly senders = new Map<string, Sender>();

  constructor(
    private readonly clock: Clock,
    private readonly timing: Timing,
  ) {}

  accepted(owner: Owner, source: Ip): void {
    const acceptedAt = this.clock.now();
    const sender = this.senders.get(owner.key);
    if (!sender && this.senders.size >= MAX_ROUTERS) this.senders.clear();
    if (!sender || !sameBytes(sender.source, source))
      this.senders.set(owner.key, { owner, source, acceptedAt });
    else sender.acceptedAt = acceptedAt;
  }

  /** `register` is authentic, and its nonce does not rise. */
  refused(owner: Owner, register: MapRegister, source: Ip): void {
    const sender = this.senders.get(owner.key);
    if (!sender || includesIp([source, ...locatorsIn(register)], sender.source)) return;
    const { nonce } = register;
    const isLive = sender.otherRouter !== undefined;
    if (!sender.otherRouter || nonceDistance(sender.otherRouter.nonce, nonce) > 0)
      sender.otherRouter = { source, nonce, time: this.clock.now(), isLive };
  }

  /** The xTR-IDs under which two routers have both sent Map-Registers within the last two intervals. */
  *list(): Generator<Duplicate> {
    const since = this.clock.now() - 2 * this.timing.interval;
    for (const { owner, source, acceptedAt, otherRouter } of this.senders.values())
      if (otherRouter?.isLive && Math.min(otherRouter.time, acceptedAt) > since)
        yield { owner, accepted: source, refused: otherRouter.source };
  }
}
