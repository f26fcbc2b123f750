/** The paths to the routers that traffic has needed lately, for `show peers`, the metrics and the page. */

import type { LispNode } from "../node/node.ts";
import type { Path } from "../peer/path.ts";
import { compareBytes } from "../wire/bytes.ts";
import { formatIp } from "../wire/ip.ts";

export interface PeerView {
  readonly address: string;
  /** This router's end of the path. */
  readonly from: string;
  readonly state: Path["state"] | "blocked" | "no-tunnel";
  /** Milliseconds. */
  readonly rtt: number | undefined;
  /** Percent of the last probes. */
  readonly loss: number | undefined;
  readonly mtu: number | undefined;
  /** Bits a second. */
  readonly rateOut: number;
  readonly rateIn: number;
  readonly packetsOut: number;
  readonly packetsIn: number;
  readonly bytesOut: number;
  readonly bytesIn: number;
}

function describe({ from, to, state, dataBlocked, noTunnel, rtt, mtu, probedMtu, traffic }: Path): PeerView {
  return {
    address: formatIp(to),
    from: formatIp(from),
    state: dataBlocked ? "blocked" : noTunnel && state === "up" ? "no-tunnel" : state,
    rtt: rtt === undefined || state === "down" ? undefined : Number(rtt.toFixed(3)),
    loss: traffic.loss === undefined ? undefined : Math.round(traffic.loss * 100),
    mtu: Math.min(mtu, probedMtu) || undefined,
    rateOut: traffic.out.rate,
    rateIn: traffic.in.rate,
    packetsOut: traffic.out.packets,
    packetsIn: traffic.in.packets,
    bytesOut: traffic.out.bytes,
    bytesIn: traffic.in.bytes,
  };
}

/** Undefined for a node without a tunnel. */
export function listPeers({ dataPlane }: LispNode): PeerView[] | undefined {
  return dataPlane?.reachability.paths
    .sort((a, b) => compareBytes(a.to, b.to) || compareBytes(a.from, b.from))
    .map(describe);
}
