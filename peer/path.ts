import { sameBytes } from "../wire/bytes.ts";
import type { Ip } from "../wire/ip.ts";
import { PathTraffic } from "./path-traffic.ts";

/** One of this router's RLOCs, and an address of another router. */
export interface Ends {
  readonly from: Ip;
  readonly to: Ip;
}

/** The way from one of this router's RLOCs to a remote one. Either end may be what fails. */
export interface Path extends Ends {
  /**
   * The result of RLOC-probing. Data packets choose a path by this alone and not by `outcome`, since a
   * control message may also go unanswered because it was refused.
   */
  state: "unprobed" | "up" | "down";
  /** What became of the last control message or probe that needed an answer. */
  outcome: "untried" | "answered" | "unanswered";
  /** When that was. */
  triedAt: number;
  rtt: number | undefined;
  /** When its last round of probes ended. */
  probedAt: number;
  /** The other router answers data probes (wire/data-probe.ts). */
  dataProbes: boolean;
  /** It answers plain probes and no data probes, so port 4341 is blocked. */
  dataBlocked: boolean;
  /** The other router has said that it has no tunnel. */
  noTunnel: boolean;
  readonly traffic: PathTraffic;
  /** When the first data packet was sent since one last came back, or undefined if there is none. */
  silentSince: number | undefined;
  /** The kernel's path MTU, and when it is next read. */
  mtu: number;
  mtuUntil: number;
  /** The path MTU that probes have found, where it is less than the kernel's. */
  probedMtu: number;
  /** A large packet at this time or later has the MTU checked. */
  checkMtuAt: number;
}

export function makePath(from: Ip, to: Ip): Path {
  return {
    from,
    to,
    state: "unprobed",
    outcome: "untried",
    triedAt: 0,
    rtt: undefined,
    probedAt: Number.NEGATIVE_INFINITY,
    dataProbes: false,
    dataBlocked: false,
    noTunnel: false,
    traffic: new PathTraffic(),
    silentSince: undefined,
    mtu: 0,
    mtuUntil: 0,
    probedMtu: Number.POSITIVE_INFINITY,
    checkMtuAt: 0,
  };
}

export function sameEnds(a: Ends, b: Ends): boolean {
  return sameBytes(a.from, b.from) && sameBytes(a.to, b.to);
}

const ORDER = { answered: 0, untried: 1, unanswered: 2 } as const;

/** Paths that work come first, then untried ones, and then the one whose failure is longest ago. */
export function comparePaths(a: Path, b: Path): number {
  return ORDER[a.outcome] - ORDER[b.outcome] || (a.outcome === "unanswered" ? a.triedAt - b.triedAt : 0);
}
