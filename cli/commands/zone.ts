import type { Config } from "../../config/config.ts";
import { inspectMachine } from "../../daemon/inspect.ts";
import { Phase } from "../../decent/dncp/plan.ts";
import { isSavedModulus, modulusFile } from "../../decent/dncp/resharder.ts";
import { DnsClient } from "../../decent/dns/dns-client.ts";
import type { PullMode } from "../../decent/modes.ts";
import { setName } from "../../decent/pull/pull-directory.ts";
import { SystemClock } from "../../host/system/clock.ts";
import { SystemDnsTransport } from "../../host/system/dns-transport.ts";
import { SystemRandom } from "../../host/system/random.ts";
import { readState } from "../../host/system/state-dir.ts";
import { clockReading, isClockUnset } from "../../host/system/wall-clock.ts";
import { distinctIps, formatIp, type Ip, includesIp, printable, TextError } from "../../wire/ip.ts";
import { type ConfigOption, type JsonOption, print, printJson, table } from "../output.ts";
import { loadPullSettings } from "../pull-settings.ts";
import { isIn, reviseSets, type Server, type Sets } from "./zone/assign-servers.ts";
import { findSets } from "./zone/existing.ts";
import { nextSerial } from "./zone/serial.ts";

interface ZoneOptions extends ConfigOption, JsonOption {
  readonly server?: readonly Server[];
  readonly modulus?: number;
  readonly copies?: number;
  readonly afresh?: boolean;
  readonly nameServer?: readonly string[];
  readonly ttl: number;
}

interface ZoneRecord {
  readonly name: string;
  readonly type: string;
  readonly data: string;
}

interface Published {
  readonly sets: Sets;
  readonly serial: number | undefined;
}

type Warn = (message: string) => void;

/** The SOA's refresh, retry and expire times, for secondary servers. */
const SOA_TIMES = "3600 600 1209600";

function addressRecords(name: string, addresses: readonly Ip[]): ZoneRecord[] {
  return distinctIps(addresses).map((ip) => ({
    name,
    type: ip.length === 4 ? "A" : "AAAA",
    data: formatIp(ip),
  }));
}

/** The zone's serial, and the sets that the new zone must keep. */
async function readPublished(
  options: ZoneOptions,
  { config, pull, modulus, own }: { config: Config; pull: PullMode; modulus: number; own: readonly Ip[] },
  warn: Warn,
): Promise<Published> {
  const { domain } = pull;
  const saved = config.dncp && readState(config.stateDir, modulusFile(domain), isSavedModulus);
  const plan = saved?.plan;
  const underWay = plan && plan.phase !== Phase.done;
  const clock = new SystemClock((error) => {
    throw error;
  });
  const dnsTransport = new SystemDnsTransport();
  const dns = new DnsClient({ clock, random: new SystemRandom(), dnsTransport }, pull.dns);
  const search = {
    dns,
    domain,
    stateDir: config.stateDir,
    inUse: underWay ? Math.max(plan.from, plan.to) : (pull.modulus ?? 0),
    modulus,
    servers: options.server?.flat() ?? own,
    hasRun: saved !== undefined,
    warn,
  };
  const [serial, sets] = await Promise.all([
    new Promise<number | undefined>((done) => dns.serial(domain, done)),
    options.afresh ? [] : findSets(search),
  ]).finally(() => {
    clock.close();
    dnsTransport.close();
  });
  // Sets at or above the modulus are dropped only if no member can still be using them. With DNCP the file's
  // modulus may be out of date, so we know that only once a reshard has finished.
  const settled = config.dncp ? plan && !underWay : true;
  const dropsSurplus = settled && options.modulus === pull.modulus;
  return { serial, sets: dropsSurplus ? sets.slice(0, modulus) : sets };
}

/** The Map-Servers to use if no --server is given: those in the existing sets, or else this node. */
function serversOf(existing: Sets, own: Server, { copies }: ZoneOptions, modulus: number): Server[] {
  const addresses = distinctIps(existing.flat());
  if (addresses.length === 0) return [own];
  const others = addresses.filter((ip) => !includesIp(own, ip));
  const assignsServers = copies || existing.slice(0, modulus).some((set) => set.length === 0);
  if (assignsServers && new Set(others.map(({ length }) => length)).size > 1)
    throw new TextError(
      "DNS does not say which IPv4 and IPv6 addresses belong to one server; give --server for each Map-Server",
    );
  return assignsServers && isIn(own, addresses)
    ? [addresses.filter((ip) => includesIp(own, ip)), ...others.map((ip) => [ip])]
    : addresses.map((ip) => [ip]);
}

/** Says how the sets that exist differ in the new zone, and what is left to do. */
function reportChanges(
  before: Sets,
  after: Sets,
  servers: readonly Server[],
  modulus: number,
  warn: Warn,
): void {
  const list = (addresses: readonly Ip[]): string => addresses.map(formatIp).join(", ");
  const listed = servers.flat();
  for (const [index, old] of before.slice(0, modulus).entries()) {
    if (old.length === 0) continue;
    const next = after[index] ?? [];
    const gained = next.filter((ip) => !includesIp(old, ip));
    const lost = old.filter((ip) => !includesIp(next, ip));
    if (gained.length > 0) warn(`set ${index} gains ${list(gained)}`);
    if (lost.length > 0) warn(`set ${index} loses ${list(lost)}, and is left with ${list(next)}`);
    if (!isIn(old, listed))
      warn(
        `set ${index} keeps ${list(old)} for now, as no other server has its registrations; publish this zone, wait for the TTL, and run this again`,
      );
  }
  if (after.length > modulus)
    warn(
      `the sets from ${modulus} on are kept, as members may use them; once all use modulus ${modulus}, run "zone --modulus ${modulus}" at one of them`,
    );
}

export async function zone(options: ZoneOptions): Promise<void> {
  const { config, pull } = loadPullSettings(options.config);
  const { domain } = pull;
  const modulus = options.modulus ?? pull.modulus;
  if (!modulus) throw new TextError(`${options.config} has no modulus; give one with --modulus N`);
  const { ttl, copies } = options;
  const inside = options.nameServer?.find((name) => `.${name}`.endsWith(`.${domain}`));
  if (inside)
    throw new TextError(`--name-server: ${inside} has no address in this zone; name a server outside it`);
  const warnings = new Set<string>();
  const warn: Warn = (message) => void warnings.add(message);

  const { rlocs } = await inspectMachine(config.rlocs);
  const own = rlocs.flatMap(({ address }) => address ?? []);
  const absent = rlocs.find(({ address }) => !address);
  if (own.length === 0 && !options.server)
    throw new TextError(`${absent?.problem}; name the Map-Servers with --server`);
  const published = await readPublished(options, { config, pull, modulus, own }, warn);
  const servers = options.server ?? serversOf(published.sets, own, options, modulus);
  const sets = reviseSets(published.sets, { servers, modulus, copies });
  reportChanges(published.sets, sets, servers, modulus, warn);
  const serial = nextSerial(published.serial, Date.now());
  if (published.serial === undefined && isClockUnset())
    warn(
      `${clockReading()}, and DNS gives no serial to follow, so secondary servers may ignore this zone; set the clock`,
    );
  for (const warning of warnings) process.stderr.write(`lisp-decent: warning: ${printable(warning)}\n`);

  const nameServers = options.nameServer ?? [`ns.${domain}`];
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
    ...sets.flatMap((addresses, index) => addressRecords(setName(index, domain), addresses)),
  ];
  if (options.json) {
    for (const record of records) await printJson({ ...record, ttl });
    return;
  }
  const alone = !options.server && sets.flat().every((ip) => includesIp(own, ip));
  await print(
    `; The Map-Server sets of ${domain} (RFC 9962, section 5).`,
    ...(alone ? ["; This node serves every set. Give --server for each Map-Server to share them out."] : []),
    ...table(records.map(({ name, type, data }) => [`${name}.`, String(ttl), "IN", type, data])),
  );
}
