import { copyBytes, type Writer } from "../wire/bytes.ts";
import { writeEcmHeader, writeEncapsulatedRequest } from "../wire/ecm.ts";
import type { Eid } from "../wire/eid.ts";
import type { Ip } from "../wire/ip.ts";
import type { EcmAd } from "../wire/lisp-sec.ts";
import type { MapRequest, RequestRecord } from "../wire/map-request.ts";
import type { Query } from "./query.ts";

/** A client's Map-Request, with one record, on its way to a Map-Server or ETR. */
export interface ForwardedRequest {
  readonly eid: Eid;
  readonly request: MapRequest;
  readonly replyPort: number;
  /**
   * The bytes to forward unchanged, if that is possible: the ECM as it arrived, or with `ad`, the packet
   * inside it.
   */
  readonly unaltered: Uint8Array | undefined;
  /** The new Authentication Data of a Protected Map-Request. */
  readonly ad: EcmAd | undefined;
  /** The original request had several records, and each is forwarded as a request of its own. */
  readonly split: boolean;
  /** Called if none of the servers answers. */
  readonly lastResort?: (() => void) | undefined;
}

/** A request with several records is split, since each may belong somewhere else. */
export function forwardedRequest(
  { request, datagram, ecm, replyPort }: Query,
  record: RequestRecord,
  ad: EcmAd | undefined,
): ForwardedRequest {
  const { eid } = record;
  const split = request.records.length > 1;
  if (!ecm || split)
    return {
      eid,
      request: { ...request, records: [record], mapData: undefined },
      replyPort,
      unaltered: undefined,
      ad,
      split,
    };
  const unaltered = copyBytes(datagram.buffer, ad ? ecm.innerStart : datagram.start, datagram.end);
  return { eid, request, replyPort, unaltered, ad, split };
}

export function writeForwardedRequest(
  writer: Writer,
  { unaltered, ad, request, replyPort }: ForwardedRequest,
  to: Ip,
): void {
  if (unaltered && ad) writeEcmHeader(writer, ad);
  if (unaltered) writer.bytes(unaltered);
  else writeEncapsulatedRequest(writer, request, replyPort, to, ad);
}
