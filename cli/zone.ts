import { setName } from "../decent/pull/pull-directory.ts";
import { formatIp, type Ip, ipKey, TextError } from "../wire/ip.ts";
import { type ConfigOption, type JsonOption, print, printJson, table } from "./output.ts";
import { loadPullSettings } from "./pull-settings.ts";

/** The addresses of one Map-Server. */
type Server = readonly Ip[];

interface ZoneOptions extends ConfigOption, JsonOption {
  readonly server?: readonly Server[];
  readonly modulus?: number;
  readonly copies: number;
  readonly nameServer?: readonly string[];
  readonly ttl: number;
}

interface ZoneRecord {
  readonly name: string;
  readonly type: string;
  readonly data: string;
}

/** The SOA's refresh, retry and expire times, for secondary servers. */
const SOA_TIMES = "3600 600 1209600";

/** Deals the servers out in turn until each set has `copies` and each server has a set. */
export function dealServers<T>(servers: readonly T[], modulus: number, copies: number): T[][] {
  const each = Math.min(Math.max(copies, Math.ceil(servers.length / modulus)), servers.length);
  return Array.from({ length: modulus }, (_, index) =>
    servers.filter(
      (_server, position) => (position + (servers.length - 1) * index * each) % servers.length < each,
    ),
  );
}

function addressRecords(name: string, addresses: readonly Ip[]): ZoneRecord[] {
  const distinct = new Map(addresses.map((ip) => [ipKey(ip), ip]));
  return [...distinct.values()].map((ip) => ({
    name,
    type: ip.length === 4 ? "A" : "AAAA",
    data: formatIp(ip),
  }));
}

export async function zone(options: ZoneOptions): Promise<void> {
  const { config, pull } = loadPullSettings(options.config);
  const { domain } = pull;
  const modulus = options.modulus ?? pull.modulus;
  if (!modulus) throw new TextError(`${options.config} has no modulus; give one with --modulus N`);
  const { ttl } = options;
  const inside = options.nameServer?.find((name) => `.${name}`.endsWith(`.${domain}`));
  if (inside)
    throw new TextError(`--name-server: ${inside} has no address in this zone; name a server outside it`);
  const own = config.rlocs.map(({ address }) => address);
  const nameServers = options.nameServer ?? [`ns.${domain}`];
  const serial = Math.floor(Date.now() / 1000);
  const sets = dealServers(options.server ?? [own], modulus, options.copies);
  const records: ZoneRecord[] = [
    {
      name: domain,
      type: "SOA",
      data: `${nameServers[0]}. hostmaster.${domain}. ${serial} ${SOA_TIMES} ${ttl}`,
    },
    ...nameServers.map((name) => ({ name: domain, type: "NS", data: `${name}.` })),
    ...(options.nameServer
      ? []
      : addressRecords(`ns.${domain}`, [...pull.dns.servers.map(({ ip }) => ip), ...own].slice(0, 1))),
    ...sets.flatMap((servers, index) => addressRecords(setName(index, domain), servers.flat())),
  ];
  if (options.json) {
    for (const record of records) await printJson({ ...record, ttl });
    return;
  }
  await print(
    `; The Map-Server sets of ${domain} (RFC 9962, section 5).`,
    ...(options.server
      ? []
      : ["; This node serves every set. Give --server for each Map-Server to share them out."]),
    ...table(records.map(({ name, type, data }) => [`${name}.`, String(ttl), "IN", type, data])),
  );
}
