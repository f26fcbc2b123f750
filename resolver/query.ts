import type { Datagram, Network } from "../host/host.ts";
import { ipOf } from "../wire/address.ts";
import { sameBytes } from "../wire/bytes.ts";
import { inFormOf, isGroupEid } from "../wire/eid.ts";
import { type Endpoint, type Ip, isLoopback } from "../wire/ip.ts";
import { REPLY_HEADER_SIZE, writeMapReply } from "../wire/map-reply.ts";
import { isUnsubscribe, type MapRequest } from "../wire/map-request.ts";
import { MAX_COUNT, type MappingRecord, recordSize } from "../wire/record.ts";

/** A Map-Request as it arrived. */
export interface Query {
  readonly request: MapRequest;
  readonly datagram: Datagram;
  readonly encapsulated: boolean;
  /** The source port of the Map-Request itself: in an ECM, the inner one. */
  readonly replyPort: number;
}

/** Whether the sender is the ITR that asks, and not a router that passes the request on. */
export function isFirstHand({ request, datagram }: Query): boolean {
  return request.itrRlocs.some((rloc) => {
    const ip = ipOf(rloc);
    return ip !== undefined && sameBytes(ip, datagram.from.ip);
  });
}

/** The ITR-RLOCs that this node may send to. */
export function itrEndpoints({ request, datagram, replyPort: port }: Query, network: Network): Endpoint[] {
  return request.itrRlocs.flatMap((rloc) => {
    const ip = ipOf(rloc);
    // A remote sender must not be able to aim a reply at this machine's own services.
    return ip && network.canReach(ip) && (!isLoopback(ip) || isLoopback(datagram.from.ip))
      ? [{ ip, port }]
      : [];
  });
}

/** The ITR-RLOC to reply to: the one that the request came from, or else the first within reach. */
export function replyEndpoint(query: Query, network: Network): Endpoint | undefined {
  const { request, datagram, replyPort: port } = query;
  if (port === 0) return undefined;
  return isFirstHand(query) || isUnsubscribe(request)
    ? { ip: datagram.from.ip, port }
    : itrEndpoints(query, network)[0];
}

/** Collects the answers to a request's records into as few Map-Replies as the MTU allows. */
export class Reply {
  /** The bytes that one answer may take: its share of a Map-Reply, so that many records amplify no more than one. */
  readonly room: number;
  private readonly capacity: number;
  private readonly via: Ip;
  private readonly request: MapRequest;
  private records: readonly MappingRecord[] = [];

  constructor(
    private readonly network: Network,
    query: Query,
    readonly to: Endpoint,
    private readonly flags = 0,
  ) {
    this.capacity = network.room(to.ip) - REPLY_HEADER_SIZE;
    this.room = this.capacity / query.request.records.length;
    this.via = query.datagram.to.ip;
    this.request = query.request;
  }

  /** The records of one answer stay in one message. */
  add(records: readonly MappingRecord[]): void {
    const asked = this.request.records[0]?.eid;
    const answer =
      asked && isGroupEid(asked)
        ? records.map((each) => ({ ...each, eid: inFormOf(asked, each.eid) }))
        : records;
    const together = this.records.length > 0 ? [...this.records, ...answer] : answer;
    if (together !== answer && !this.fits(together)) {
      this.send();
      this.records = answer;
    } else this.records = together;
  }

  send(): void {
    if (this.records.length === 0) return;
    writeMapReply(this.network.begin(), {
      flags: this.flags,
      nonce: this.request.nonce,
      records: this.records,
    });
    this.network.send(this.to, this.via);
    this.records = [];
  }

  private fits(records: readonly MappingRecord[]): boolean {
    return (
      records.length <= MAX_COUNT &&
      records.reduce((size, record) => size + recordSize(record), 0) <= this.capacity
    );
  }
}
