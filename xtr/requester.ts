import type { Context } from "../host/context.ts";
import { ipAddress } from "../wire/address.ts";
import { writeEncapsulatedRequest } from "../wire/ecm.ts";
import type { Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Identity, Nonce } from "../wire/header.ts";
import { CONTROL_PORT, type Endpoint, type Ip, onePerFamily } from "../wire/ip.ts";
import { type MapReply, ReplyFlag, recordsAnswering } from "../wire/map-reply.ts";
import { type MapRequest, RequestFlag, writeMapRequest } from "../wire/map-request.ts";
import type { MappingRecord } from "../wire/record.ts";

export interface Answer {
  /** The best match, then its more-specifics. */
  readonly records: readonly MappingRecord[];
  readonly from: Ip;
}

/** One question, which may be sent many times under one nonce so that a late reply still counts. */
export interface Question {
  readonly nonce: Nonce;
  /** `via` is the RLOC to send from and to be answered at. */
  send(to: Ip, via?: Ip): void;
  /** No reply is taken after this. */
  close(): void;
}

export interface AskOptions {
  /** The source of the packet that needs the mapping. */
  readonly sourceEid?: Eid;
  readonly flags?: number;
  /** Who asks, for `askerOf`. */
  readonly asker?: object;
  /** Makes it a subscription (RFC 9437), whose nonce must rise and so starts with `high`. */
  readonly subscribing?: { readonly identity: Identity; readonly high: number };
}

interface Pending {
  readonly nonce: Nonce;
  /** Absent for an RLOC-probe, whose reply says no more than that the locator is there. */
  readonly eid: Eid | undefined;
  readonly onAnswer: (answer: Answer) => void;
  readonly asker: object | undefined;
}

/** Sends Map-Requests, and passes on only the replies that match the nonce and cover the request. */
export class Requester {
  /** By the low half of the nonce. */
  private readonly pending = new Map<number, Pending>();

  constructor(private readonly context: Pick<Context, "random" | "network" | "drops">) {}

  ask(eid: Eid, onAnswer: (answer: Answer) => void, options: AskOptions = {}): Question {
    const { network } = this.context;
    const { sourceEid, flags = 0, subscribing } = options;
    // One record a request: RFC 9301 §5.2 requires it, and two crash Open Overlay Router.
    const records = [{ eid, subscribe: subscribing !== undefined }];
    return this.open(eid, onAnswer, options, (fields, to) => {
      const request = { ...fields, flags, sourceEid, records, identity: subscribing?.identity };
      writeEncapsulatedRequest(network.begin(), request, CONTROL_PORT, to);
    });
  }

  /** An RLOC-probe (RFC 9301 §7.1). `eid` is asked for at each try. */
  probe(eid: () => Eid, onAnswer: () => void): Question {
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
    return pending?.nonce.high === high ? pending.asker : undefined;
  }

  onMapReply(reply: MapReply, from: Endpoint): void {
    const { drops } = this.context;
    const pending = this.pending.get(reply.nonce.low);
    const probe = (reply.flags & ReplyFlag.probe) !== 0;
    if (pending?.nonce.high !== reply.nonce.high || probe !== (pending.eid === undefined)) {
      drops.count("unexpected-reply", from, () => "a Map-Reply's nonce matches no request in flight");
      return;
    }
    const { eid } = pending;
    const records = eid ? recordsAnswering(reply.records, eid) : reply.records;
    if (eid && records.length === 0)
      drops.count("reply-not-covering", from, () => `a Map-Reply does not cover ${formatEid(eid)}`);
    else if (probe && !records.every(({ authoritative }) => authoritative)) {
      // RFC 9301 §5.4.
      drops.count("malformed", from, () => "the reply to an RLOC-probe is not authoritative");
    } else {
      this.pending.delete(reply.nonce.low);
      pending.onAnswer({ records, from: from.ip });
    }
  }

  private open(
    eid: Eid | undefined,
    onAnswer: Pending["onAnswer"],
    { subscribing, asker }: AskOptions,
    write: (fields: Pick<MapRequest, "type" | "nonce" | "itrRlocs">, to: Ip) => void,
  ): Question {
    const { random, network } = this.context;
    let low = random.u32();
    while (this.pending.has(low)) low = random.u32();
    const nonce = { high: subscribing?.high ?? random.u32(), low };
    const pending = { nonce, eid, onAnswer, asker };
    this.pending.set(low, pending);
    const send = (to: Ip, via?: Ip): void => {
      const itrRlocs = onePerFamily(via ? [via, ...network.rlocs] : network.rlocs).map(ipAddress);
      write({ type: "map-request", nonce, itrRlocs }, to);
      network.send({ ip: to, port: CONTROL_PORT }, via);
    };
    return { nonce, send, close: () => this.pending.get(low) === pending && this.pending.delete(low) };
  }
}
