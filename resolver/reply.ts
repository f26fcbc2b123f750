import type { Network } from "../host/host.ts";
import type { Meter } from "../peer/throttle.ts";
import { covers, type Eid, isGroupEid, withPaddingOf } from "../wire/eid.ts";
import type { Endpoint } from "../wire/ip.ts";
import { REPLY_HEADER_SIZE, writeMapReply } from "../wire/map-reply.ts";
import { authorise, protectionSize, type Seal, writeProtectedReply } from "../wire/otk.ts";
import { MAX_COUNT, type MappingRecord, recordSize } from "../wire/record.ts";
import type { Query } from "./query.ts";

function outermost(records: readonly MappingRecord[]): Eid[] {
  const prefixes: Eid[] = [];
  for (const { eid } of records) if (!prefixes.some((prefix) => covers(prefix, eid))) prefixes.push(eid);
  return prefixes;
}

/** Collects the answers to a request's records into as few Map-Replies as the MTU allows. */
export class Reply {
  /**
   * The bytes that the answer to one record may take. The records share one Map-Reply's worth, so that a
   * request with many records cannot draw much more traffic than a request with one.
   */
  readonly room: number;
  private readonly capacity: number;
  private records: readonly MappingRecord[] = [];
  /**
   * Reply bytes that do not count against the rate limit: the request's own size, if the reply goes to its
   * sender.
   */
  private credit: number;

  /**
   * @param seal the LISP-SEC data that a Map-Server has given this node, as the ETR, to sign the reply with
   */
  constructor(
    private readonly network: Network,
    private readonly meter: Meter,
    private readonly query: Query,
    readonly to: Endpoint,
    private readonly flags = 0,
    private readonly seal?: Seal,
  ) {
    const {
      request: { records },
      datagram,
    } = query;
    this.credit = to.ip === datagram.from.ip ? datagram.end - datagram.start : 0;
    const protection = query.ecm?.ad
      ? protectionSize(seal?.eidAd.prefixes ?? records.map(({ eid }) => eid))
      : 0;
    this.capacity = network.room(to.ip) - REPLY_HEADER_SIZE - protection;
    this.room = this.capacity / records.length;
  }

  /** The records of one answer stay in one message. */
  add(records: readonly MappingRecord[]): void {
    const asked = this.query.request.records[0]?.eid;
    const answer =
      asked && isGroupEid(asked)
        ? records.map((each) => ({ ...each, eid: withPaddingOf(asked, each.eid) }))
        : records;
    const together = this.records.length > 0 ? [...this.records, ...answer] : answer;
    if (together !== answer && !this.fits(together)) {
      this.send();
      this.records = answer;
    } else this.records = together;
  }

  /**
   * Sends the records with the ETR-Cant-Sign (E) bit, which tells the ITR that an unprotected request might
   * get a better answer. The bit covers a whole message, so they go in one of their own.
   */
  sendCannotSign(records: readonly MappingRecord[]): void {
    this.send();
    this.add(records);
    this.send(true);
  }

  send(etrCantSign = false): void {
    const { records, flags, query, to } = this;
    if (records.length === 0) return;
    this.records = [];
    const { protection } = query;
    const seal = protection
      ? authorise(protection.itrOtk, protection, { prefixes: outermost(records), etrCantSign })
      : this.seal;
    const writer = this.network.begin();
    const reply = { flags, nonce: query.request.nonce, records };
    if (seal) writeProtectedReply(writer, reply, seal);
    else writeMapReply(writer, reply);
    const cost = writer.length - this.credit;
    this.credit = Math.max(-cost, 0);
    if (cost <= 0 || this.meter.allowsBytes(to, cost, seal !== undefined))
      this.network.send(to, query.datagram.to.ip);
  }

  private fits(records: readonly MappingRecord[]): boolean {
    return (
      records.length <= MAX_COUNT &&
      records.reduce((size, record) => size + recordSize(record), 0) <= this.capacity
    );
  }
}
