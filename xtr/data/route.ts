import type { Network } from "../../host/host.ts";
import { type Address, ipOf, rleEntriesOf } from "../../wire/address.ts";
import type { Ip } from "../../wire/ip.ts";
import { includesIp } from "../../wire/ip.ts";
import { type MappingRecord, UNUSABLE } from "../../wire/record.ts";
import { bestPath, type RemoteRloc } from "./reachability.ts";

/** One locator of a mapping, with what has been sent to it. */
export interface Hop {
  readonly address: Ip;
  readonly priority: number;
  readonly weight: number;
  /** Absent until traffic has needed it. */
  rloc: RemoteRloc | undefined;
  packets: number;
  bytes: number;
}

/** What the ITR keeps beside a map-cache entry. Its counters carry over when the entry is refreshed. */
export interface Route {
  record: MappingRecord;
  hops: readonly Hop[];
  /** This router's RLOCs when the hops were chosen. With other RLOCs, other locators may be usable. */
  readonly sources: readonly Ip[];
  /** Every hop gets a copy (RFC 8378). */
  replicate: boolean;
  packets: number;
  /** When its map-cache entry expires, if it has one. */
  expires: number;
  /**
   * When the encapsulator's `refreshRoute` last ran for it, and when its mapping was last looked up again.
   */
  refreshedAt: number;
  askedAt: number;
}

export function makeHop(address: Ip, priority: number, weight: number): Hop {
  return { address, priority, weight, rloc: undefined, packets: 0, bytes: 0 };
}

/** The counters are taken over from `former`. */
export function makeRoute(
  record: MappingRecord,
  network: Pick<Network, "rlocs" | "canReach">,
  former?: Route,
): Route {
  const receivers = record.locators.flatMap(({ address }) => rleEntriesOf(address));
  const hopTo = (locator: Address, priority: number, weight: number): Hop[] => {
    const address = ipOf(locator);
    if (!address || !network.canReach(address) || includesIp(network.rlocs, address)) return [];
    const before = former?.hops.find((hop) => hop.address.join() === address.join());
    return [{ ...(before ?? makeHop(address, priority, weight)), priority, weight }];
  };
  const hops =
    receivers.length > 0
      ? receivers.flatMap(({ address }) => hopTo(address, 0, 0))
      : // RFC 9300 §9: never to a locator whose R bit is clear, or whose priority is 255.
        record.locators.flatMap(({ address, reachable, priority, weight }) =>
          reachable && priority !== UNUSABLE ? hopTo(address, priority, weight) : [],
        );
  const never = Number.NEGATIVE_INFINITY;
  return {
    record,
    hops,
    sources: network.rlocs,
    replicate: receivers.length > 0,
    packets: former?.packets ?? 0,
    expires: Number.POSITIVE_INFINITY,
    refreshedAt: never,
    askedAt: former?.askedAt ?? never,
  };
}

export function isDown({ rloc }: Hop): boolean {
  return rloc !== undefined && bestPath(rloc)?.state === "down";
}

/** Lower is better: any live locator comes before any dead one, which is still better than none. */
function rank(hop: Hop): number {
  return hop.priority + (isDown(hop) ? 256 : 0);
}

/** RFC 9300 §9 and §12: the best priority, shared by weight. Equal flows get the same hop. */
export function chooseHop(hops: readonly Hop[], flow: number): Hop | undefined {
  if (hops.length < 2) return hops[0];
  let best = Number.POSITIVE_INFINITY;
  for (const hop of hops) best = Math.min(best, rank(hop));
  let [weights, count] = [0, 0];
  for (const hop of hops) {
    if (rank(hop) !== best) continue;
    weights += hop.weight;
    count++;
  }
  // Where every weight is zero they share equally.
  let point = (flow / 2 ** 32) * (weights || count);
  for (const hop of hops) {
    if (rank(hop) === best) point -= weights ? hop.weight : 1;
    if (point < 0) return hop;
  }
  return undefined;
}
