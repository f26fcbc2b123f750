import type { PeerName } from "../decent/dns/peer-names.ts";
import type { DnsSettings } from "../decent/modes.ts";
import { formatIp, type Ip, ipKey, isLoopback } from "../wire/ip.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { RawDecent, RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

const DEFAULT_DNS_REFRESH = 60_000;

/** Other routers. This node must have an RLOC from which to send to each that is given by its address. */
export function buildPeers<Peer extends PeerName>(
  builder: Builder,
  raw: readonly (Peer | undefined)[] | undefined,
  path: Path,
  rlocs: readonly Ip[],
): Peer[] {
  const isNew = builder.unique();
  return itemsOf(raw, path).flatMap(([peer, at]) => {
    const ip: PeerName = peer;
    if (typeof ip === "string") return isNew(`name ${ip}`, at, ip) ? [peer] : [];
    if (!rlocs.some((rloc) => rloc.length === ip.length) && !builder.source.hasErrorAt(["rloc"])) {
      const family = ip.length === 4 ? "IPv4" : "IPv6";
      builder.source.error(
        at,
        `${formatIp(ip)} is ${family} and no rloc is; add an ${family} rloc, or remove this`,
      );
    }
    if (!isLoopback(ip) && rlocs.length > 0 && rlocs.every(isLoopback)) {
      builder.source.error(
        at,
        `${formatIp(ip)} cannot be reached from a loopback rloc; give this router's real address as rloc`,
      );
    }
    return isNew(ipKey(ip), at, formatIp(ip)) ? [peer] : [];
  });
}

/** `file` gives the servers of a block that names none of its own. */
export function buildDns(raw: RawDecent, file: RawFile): DnsSettings {
  return {
    servers: (raw["dns-servers"] ?? file["dns-servers"] ?? []).filter((server) => server !== undefined),
    refresh: raw["dns-refresh"] ?? DEFAULT_DNS_REFRESH,
    requireDnssec: raw["require-dnssec"] ?? false,
  };
}
