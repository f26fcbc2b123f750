import type { Context } from "../../host/context.ts";
import { ipAddress } from "../../wire/address.ts";
import { writeEncapsulatedRequest } from "../../wire/ecm.ts";
import type { Eid } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import type { Identity, Nonce } from "../../wire/header.ts";
import { CONTROL_PORT, type Endpoint, type Ip, onePerFamily } from "../../wire/ip.ts";
import type { EcmAd } from "../../wire/lisp-sec.ts";
import { type MapReply, ReplyFlag, recordsAnswering } from "../../wire/map-reply.ts";
import { type MapRequest, RequestFlag, writeMapRequest } from "../../wire/map-request.ts";
import {
  type AuthorisedRecords,
  intersect,
  makeOtk,
  protectRequest,
  type SecPolicy,
  type Unverified,
  type Verified,
  verifyReply,
} from "../../wire/otk.ts";
import type { MappingRecord } from "../../wire/record.ts";

/**
 * Bit n says whether try n lists the ITR-RLOC of the other address family first. The pattern is irregular, so
 * that a Map-Resolver which is asked in rotation does not always get the same order.
 */
const OTHER_FAMILY_FIRST = 0b10010110;

export interface Answer {
  /** The best match, then its more-specifics. */
  readonly records: readonly MappingRecord[];
  readonly from: Ip;
  /** LISP-SEC has verified it, or it came under the PubSubKey. */
  readonly protected?: boolean;
  /** The Map-Server has said that some ETRs cannot sign, which an unprotected request might have reached. */
  readonly etrCantSign?: boolean;
}

/** One question, which may be sent many times under one nonce so that a late reply still counts. */
export interface Question {
  readonly nonce: Nonce;
  /** `via` is the RLOC to send from and to be answered at. */
  send(to: Ip, via?: Ip): void;
  /** No reply is taken after this. */
  close(): void;
}

interface Downgradable extends Question {
  downgrade(scope: Eid): void;
}

export interface AskOptions {
  /** The source of the packet that needs the mapping. */
  readonly sourceEid?: Eid | undefined;
  readonly flags?: number;
  /** The xTR-ID and Site-ID to end the request with. */
  readonly identity?: Identity | undefined;
  /** Who asks, for `askerOf`. */
  readonly asker?: object;
  /**
   * A Map-Server has said that no ETR of `scope` can sign, so the next request will be unprotected (RFC 9303
   * §6.7).
   */
  readonly onDowngrade?: ((scope: Eid) => void) | undefined;
  /** Makes it a subscription (RFC 9437), whose nonce must rise and so starts with `high`. */
  readonly subscribing?: { readonly identity: Identity; readonly high: number };
}

interface Pending {
  readonly nonce: Nonce;
  /** Absent for an RLOC-probe, whose reply shows only that the locator is reachable. */
  readonly eid: Eid | undefined;
  readonly onAnswer: (answer: Answer) => void;
  readonly options: AskOptions;
  /** The One-Time Key. While there is one, only a protected reply is accepted. */
  otk: Uint8Array | undefined;
  /**
   * Set once the lookup has fallen back to an unprotected request. The reply counts only within this prefix.
   */
  downgraded?: Eid;
}

function downgrade(pending: Pending, scope: Eid): void {
  pending.otk = undefined;
  pending.downgraded = scope;
}

/** Sends Map-Requests, and passes on only the replies that match the nonce and cover the request. */
export class Requester {
  /** By the low half of the nonce. */
  private readonly pending = new Map<number, Pending>();

  constructor(
    private readonly context: Pick<Context, "random" | "network" | "drops">,
    private readonly security: () => SecPolicy | undefined,
  ) {}

  ask(eid: Eid, onAnswer: (answer: Answer) => void, options: AskOptions = {}): Downgradable {
    const { network } = this.context;
    const { sourceEid, flags = 0, subscribing, identity = subscribing?.identity } = options;
    // One record a request: RFC 9301 §5.2 requires it, and two crash Open Overlay Router.
    const records = [{ eid, subscribe: subscribing !== undefined }];
    return this.open(eid, onAnswer, options, (fields, to, otk) => {
      const request = { ...fields, flags, sourceEid, records, identity };
      writeEncapsulatedRequest(network.begin(), request, CONTROL_PORT, to, this.protect(otk, fields.nonce));
    });
  }

  /** Sends a request that expects no Map-Reply. */
  tell(request: MapRequest, to: Ip): void {
    const { network } = this.context;
    writeEncapsulatedRequest(
      network.begin(),
      request,
      CONTROL_PORT,
      to,
      this.protect(this.newOtk(), request.nonce),
    );
    network.send({ ip: to, port: CONTROL_PORT });
  }

  /** An RLOC-probe (RFC 9301 §7.1). `eid` is asked for at each try. */
  probe(eid: () => Eid, onAnswer: (answer: Answer) => void): Question {
    return this.open(undefined, onAnswer, {}, (fields) => {
      writeMapRequest(this.context.network.begin(), {
        ...fields,
        flags: RequestFlag.probe,
        records: [{ eid: eid() }],
      });
    });
  }

  /** Who is waiting for the answer to a request of this node's own. */
  askerOf({ high, low }: Nonce): object | undefined {
    const pending = this.pending.get(low);
    return pending?.nonce.high === high ? pending.options.asker : undefined;
  }

  onMapReply(reply: MapReply, from: Endpoint): void {
    const { drops } = this.context;
    const pending = this.pending.get(reply.nonce.low);
    const probe = (reply.flags & ReplyFlag.probe) !== 0;
    if (pending?.nonce.high !== reply.nonce.high || probe !== (pending.eid === undefined)) {
      drops.count("unexpected-reply", from, () => "a Map-Reply's nonce matches no request in flight");
      return;
    }
    if (pending.eid) this.onAnswer(pending, pending.eid, reply, from);
    else if (reply.records.every(({ authoritative }) => authoritative))
      this.finish(pending, { records: reply.records, from: from.ip });
    // RFC 9301 §5.4.
    else drops.count("malformed", from, () => "the reply to an RLOC-probe is not authoritative");
  }

  private onAnswer(pending: Pending, eid: Eid, reply: MapReply, from: Endpoint): void {
    const { otk, downgraded } = pending;
    if (otk) this.onProtectedReply(pending, eid, verifyReply(reply, otk), from);
    else if (!downgraded) this.take(pending, eid, { records: reply.records, from: from.ip }, from);
    // A protected reply here is a duplicate of the one that caused the fallback, and is ignored.
    else if (!reply.ad) {
      const records = this.authorizedRecords(intersect(reply.records, [downgraded]), from);
      this.take(pending, eid, { records, from: from.ip }, from);
    }
  }

  private onProtectedReply(pending: Pending, eid: Eid, verdict: Verified | Unverified, from: Endpoint): void {
    if ("reason" in verdict) {
      this.context.drops.count(
        verdict.reason,
        from,
        () => `a Map-Reply for ${formatEid(eid)} ${verdict.cause}`,
      );
      return;
    }
    const { etrCantSign } = verdict;
    const records = this.authorizedRecords(verdict, from);
    const [best] = etrCantSign ? recordsAnswering(records, eid) : [];
    if (best?.locators.length === 0 && this.security()?.mode !== "require") {
      downgrade(pending, best.eid);
      pending.options.onDowngrade?.(best.eid);
    } else this.take(pending, eid, { records, from: from.ip, protected: true, etrCantSign }, from);
  }

  private authorizedRecords(
    { records, overclaimed }: AuthorisedRecords,
    from: Endpoint,
  ): readonly MappingRecord[] {
    if (overclaimed)
      this.context.drops.count(
        "overclaim",
        from,
        () => `a Map-Reply claims ${formatEid(overclaimed)}, which is more than its Map-Server vouches for`,
      );
    return records;
  }

  private take(pending: Pending, eid: Eid, answer: Answer, from: Endpoint): void {
    const records = recordsAnswering(answer.records, eid);
    if (records.length > 0) this.finish(pending, { ...answer, records });
    else
      this.context.drops.count(
        "reply-not-covering",
        from,
        () => `a Map-Reply does not cover ${formatEid(eid)}`,
      );
  }

  private finish(pending: Pending, answer: Answer): void {
    this.pending.delete(pending.nonce.low);
    pending.onAnswer(answer);
  }

  private newOtk(): Uint8Array | undefined {
    const mode = this.security()?.mode;
    return mode === "protect" || mode === "require" ? makeOtk(this.context.random) : undefined;
  }

  private protect(otk: Uint8Array | undefined, nonce: Nonce): EcmAd | undefined {
    const key = this.security()?.key;
    return otk && key && protectRequest(otk, key, nonce);
  }

  private open(
    eid: Eid | undefined,
    onAnswer: Pending["onAnswer"],
    options: AskOptions,
    write: (
      fields: Pick<MapRequest, "type" | "nonce" | "itrRlocs">,
      to: Ip,
      otk: Uint8Array | undefined,
    ) => void,
  ): Downgradable {
    const { random, network } = this.context;
    let low = random.u32();
    while (this.pending.has(low)) low = random.u32();
    const nonce = { high: options.subscribing?.high ?? random.u32(), low };
    const pending: Pending = { nonce, eid, onAnswer, options, otk: eid && this.newOtk() };
    this.pending.set(low, pending);
    let sends = 0;
    let firstSize: number | undefined;
    const send = (to: Ip, via?: Ip): void => {
      const rlocs = onePerFamily(via ? [via, ...network.rlocs] : network.rlocs);
      // Whoever the request is forwarded to replies to the first ITR-RLOC, and may have no working path to
      // it. So the tries vary which address family comes first.
      firstSize ??= rlocs[0]?.length;
      const isOther = (OTHER_FAMILY_FIRST >> (sends++ % 8)) & 1;
      const itrRlocs = (
        eid && Number(rlocs[0]?.length !== firstSize) !== isOther ? rlocs.toReversed() : rlocs
      ).map(ipAddress);
      // A reload may have turned LISP-SEC on or off since the last try.
      const otk =
        eid && (!pending.downgraded || this.security()?.mode === "require") ? this.newOtk() : undefined;
      pending.otk = otk && (pending.otk ?? otk);
      write({ type: "map-request", nonce, itrRlocs }, to, pending.otk);
      network.send({ ip: to, port: CONTROL_PORT }, via);
    };
    return {
      nonce,
      send,
      downgrade: (scope) => downgrade(pending, scope),
      close: () => this.pending.get(low) === pending && this.pending.delete(low),
    };
  }
}
