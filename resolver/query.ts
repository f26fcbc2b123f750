import type { Datagram, Network } from "../host/host.ts";
import { ipOf } from "../wire/address.ts";
import { copyBytes, sameBytes } from "../wire/bytes.ts";
import type { EcmHeader } from "../wire/ecm.ts";
import { type Endpoint, isLoopback } from "../wire/ip.ts";
import { isUnsubscribe, type MapRequest } from "../wire/map-request.ts";
import type { Protection } from "./protection.ts";

/** A Map-Request as it arrived. */
export interface Query {
  readonly request: MapRequest;
  readonly datagram: Datagram;
  /** Absent if the request was not in an ECM. */
  readonly ecm: EcmHeader | undefined;
  /** Present once the ITR's One-Time Key has been opened. */
  readonly protection?: Protection;
  /** The source port of the Map-Request itself: in an ECM, the inner one. */
  readonly replyPort: number;
}

/** Copies a query, so that it stays valid after the transport has reused its receive buffer. */
export function keep(query: Query): Query {
  const { datagram, ecm } = query;
  const buffer = copyBytes(datagram.buffer, datagram.start, datagram.end);
  return {
    ...query,
    ecm: ecm && { ...ecm, innerStart: ecm.innerStart - datagram.start },
    datagram: { ...datagram, buffer, start: 0, end: buffer.length },
  };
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
