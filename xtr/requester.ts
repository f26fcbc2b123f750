import type { Context } from "../host/context.ts";
import { ipAddress } from "../wire/address.ts";
import { writeEncapsulatedRequest } from "../wire/ecm.ts";
import type { Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Identity, Nonce } from "../wire/header.ts";
import { CONTROL_PORT, type Endpoint, type Ip, onePerFamily } from "../wire/ip.ts";
import { type MapReply, ReplyFlag, recordsAnswering } from "../wire/map-reply.ts";
import type { MappingRecord } from "../wire/record.ts";

export interface Answer {
  /** The best match, then its more-specifics. */
  readonly records: readonly MappingRecord[];
  readonly from: Ip;
}

/** One question, which may be sent many times under one nonce so that a late reply still counts. */
export interface Question {
  readonly nonce: Nonce;
  send(resolver: Ip): void;
  /** No reply is taken after this. */
  close(): void;
}

interface Pending {
  readonly nonce: Nonce;
  readonly eid: Eid;
  readonly onAnswer: (answer: Answer) => void;
}

/** Sends Map-Requests, and passes on only the replies that match the nonce and cover the request. */
export class Requester {
  /** By the low half of the nonce. */
  private readonly pending = new Map<number, Pending>();

  constructor(private readonly context: Pick<Context, "random" | "network" | "drops">) {}

  /** `subscribing` makes it a subscription (RFC 9437), whose nonce must rise and so starts with `high`. */
  ask(
    eid: Eid,
    onAnswer: (answer: Answer) => void,
    subscribing?: { identity: Identity; high: number },
  ): Question {
    const { random, network } = this.context;
    let low = random.u32();
    while (this.pending.has(low)) low = random.u32();
    const pending = { nonce: { high: subscribing?.high ?? random.u32(), low }, eid, onAnswer };
    this.pending.set(low, pending);
    const itrRlocs = onePerFamily(network.rlocs).map(ipAddress);
    // One record a request: RFC 9301 §5.2 requires it, and two crash Open Overlay Router.
    const request = {
      type: "map-request",
      flags: 0,
      nonce: pending.nonce,
      itrRlocs,
      records: [{ eid, subscribe: subscribing !== undefined }],
      identity: subscribing?.identity,
    } as const;
    return {
      nonce: pending.nonce,
      send: (resolver) => {
        writeEncapsulatedRequest(network.begin(), request, CONTROL_PORT, resolver);
        network.send({ ip: resolver, port: CONTROL_PORT });
      },
      close: () => {
        if (this.pending.get(low) === pending) this.pending.delete(low);
      },
    };
  }

  onMapReply(reply: MapReply, from: Endpoint): void {
    const { drops } = this.context;
    const pending = this.pending.get(reply.nonce.low);
    if (pending?.nonce.high !== reply.nonce.high || reply.flags & ReplyFlag.probe) {
      drops.count("unexpected-reply", from, () => "a Map-Reply's nonce matches no request in flight");
      return;
    }
    const records = recordsAnswering(reply.records, pending.eid);
    if (records.length === 0) {
      drops.count("reply-not-covering", from, () => `a Map-Reply does not cover ${formatEid(pending.eid)}`);
      return;
    }
    this.pending.delete(reply.nonce.low);
    pending.onAnswer({ records, from: from.ip });
  }
}
