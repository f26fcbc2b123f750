/** Finds the sets that exist: in DNS, or failing that in the node's state directory. */
import type { AddressType, DnsClient, DnsResult } from "../../../decent/dns/dns-client.ts";
import { addressFile } from "../../../decent/dns/dns-name.ts";
import { MAX_MODULUS } from "../../../decent/pull/hash.ts";
import { setName } from "../../../decent/pull/pull-directory.ts";
import { errorMessage } from "../../../host/errors.ts";
import { readState } from "../../../host/system/state-dir.ts";
import { formatIp, type Ip, includesIp, isAddressList, parseIp } from "../../../wire/ip.ts";
import { isIn, type Sets } from "./assign-servers.ts";

/** Names that are looked up together. */
const BATCH = 16;

export interface Search {
  readonly dns: DnsClient;
  readonly domain: string;
  readonly stateDir: string;
  /** How many sets this node uses now. */
  readonly inUse: number;
  /** How many the zone is to have. */
  readonly modulus: number;
  /** Addresses that are known to belong to Map-Servers. */
  readonly servers: readonly Ip[];
  /**
   * Whether the state directory shows that the system has run before, even if no set's addresses are saved.
   */
  readonly hasRun: boolean;
  readonly warn: (message: string) => void;
}

interface Answer {
  readonly addresses: readonly Ip[];
  /** Why the DNS lookup failed, if it did. */
  readonly failure?: string | undefined;
}

async function lookUp(dns: DnsClient, name: string): Promise<Answer> {
  const ask = (type: AddressType): Promise<DnsResult> => new Promise((done) => dns.resolve(name, type, done));
  const addresses: Ip[] = [];
  for (const result of await Promise.all([ask("A"), ask("AAAA")])) {
    if ("failure" in result) return { addresses: [], failure: result.failure };
    addresses.push(...result.addresses);
  }
  return { addresses };
}

/** Returns a function that looks a set up in DNS by its index. Call it with 0, 1, 2 and so on, in order. */
function dnsReader({ dns, domain, inUse, servers, warn }: Search): (index: number) => Promise<Answer> {
  // No set has this index, so only a wildcard record can answer for it.
  const wildcard = lookUp(dns, setName(MAX_MODULUS, domain));
  let batch: Answer[] = [];
  return async (index) => {
    // Once a whole batch has failed, further ones would only take as long to fail.
    if (index === 0 || (index % BATCH === 0 && !batch.every(({ failure }) => failure)))
      batch = await Promise.all(
        Array.from({ length: BATCH }, (_, n) => lookUp(dns, setName(index + n, domain))),
      );
    const answer = batch[index % BATCH] ?? { addresses: [] };
    const { addresses: any } = await wildcard;
    const isWildcard =
      any.length > 0 &&
      answer.addresses.length === any.length &&
      any.every((ip) => includesIp(answer.addresses, ip));
    if (!isWildcard || (index < inUse && isIn(any, servers))) return answer;
    if (index < inUse)
      warn(
        `every name under ${domain} has the address ${any.map(formatIp).join(", ")}, so that is not taken for a set`,
      );
    return { addresses: [] };
  };
}

function remembered({ stateDir, domain, warn }: Search, index: number): Ip[] {
  try {
    return (readState(stateDir, addressFile(setName(index, domain)), isAddressList) ?? []).map(parseIp);
  } catch (error) {
    warn(errorMessage(error));
    return [];
  }
}

/** Throws where the system exists and the servers of a set in use cannot be learned. */
export async function findSets(search: Search): Promise<Sets> {
  const { domain, stateDir, inUse, modulus, warn } = search;
  const read = dnsReader(search);
  const sets: (readonly Ip[])[] = [];
  let unknown: string | undefined;
  let recalled: string | undefined;
  let failed: string | undefined;
  // Keep looking past the modulus, since the members may use a larger one than this node knows of.
  for (let index = 0; index < MAX_MODULUS; index++) {
    const { addresses, failure } = await read(index);
    const cause = `${setName(index, domain)}: ${failure ?? "no such set in DNS"}`;
    const saved = addresses.length === 0 && (failure || index < inUse) ? remembered(search, index) : [];
    if (saved.length > 0) recalled ??= cause;
    else if (failure && index < Math.max(inUse, 1)) unknown ??= cause;
    else if (failure) failed ??= cause;
    if (addresses.length + saved.length === 0 && index >= Math.max(inUse, modulus)) break;
    sets.push([...addresses, ...saved]);
  }

  if (unknown && (search.hasRun || sets.some((set) => set.length > 0)))
    throw new Error(
      `cannot keep the sets that exist (${unknown}), and ${stateDir} does not have that one; ` +
        "try again when DNS answers, run this at another member, or deal every set anew with --afresh",
    );
  if (unknown)
    warn(
      `cannot tell whether sets exist (${unknown}), so all are dealt anew. That is right for a new system. ` +
        "If this one is running, do not publish the zone: run this again when DNS answers",
    );
  else if (recalled)
    warn(`sets are kept as ${stateDir} remembers them, which may be out of date (${recalled})`);
  else if (failed) warn(`a set that this node does not use is taken not to exist (${failed})`);
  return sets;
}
