/** Builds the directory that a mapping system's configuration asks for. */

import type { Context, Timing } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import type { Sites } from "../mapserver/sites.ts";
import type { DenyList } from "../peer/deny-list.ts";
import type { MappingStore } from "../store/store.ts";
import type { Directory } from "./directory.ts";
import { DnsClient } from "./dns/dns-client.ts";
import { PeerNames } from "./dns/peer-names.ts";
import { FixedDirectory } from "./fixed.ts";
import type { GroupMode, Mode } from "./modes.ts";
import { PullDirectory } from "./pull/pull-directory.ts";
import { ClientDirectory } from "./push/client-directory.ts";
import { Contacts } from "./push/contacts.ts";
import { Group } from "./push/group.ts";
import { PushDirectory } from "./push/push-directory.ts";

/**
 * The directory. The field for its mode holds the same object, for callers that need that mode's own methods.
 */
export interface Directories {
  readonly directory: Directory;
  readonly push?: PushDirectory;
  readonly client?: ClientDirectory;
  readonly pull?: PullDirectory;
  readonly group?: Group;
  readonly fixed?: FixedDirectory;
  readonly dns: DnsClient;
  readonly names: PeerNames;
  /** Takes the parts of a new configuration that can change. */
  reconfigure(mode: Mode): void;
  /** Works out the Map-Servers again, after this node's RLOCs have changed. */
  refresh(): void;
}

/** One mode's directories, and the function that gives them the mode's settings and its names' addresses. */
type ModeParts = Omit<Directories, "dns" | "names" | "reconfigure" | "refresh"> & { use(mode: Mode): void };

export interface DirectoryParts {
  readonly host: Host;
  readonly xtrId: Uint8Array;
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly timing: Timing;
  readonly denyList: Pick<DenyList, "hasAddress">;
}

function makeGroupDirectories(
  context: Context,
  mode: GroupMode,
  { host, store, timing, xtrId }: DirectoryParts,
  dns: DnsClient,
  names: PeerNames,
): ModeParts {
  const underlay = mode.mode === "push" && mode.underlay !== undefined;
  const group = new Group(host, dns, {
    ...mode.group,
    dnsRefresh: mode.dns.refresh,
    legacy: mode.mode === "push" && mode.site.legacy,
    accepts: (address) => !underlay || context.network.rlocs.some((rloc) => rloc.length === address.length),
  });
  const contacts = new Contacts(context, host.disk, group.name);
  const useSeeds =
    (directory: PushDirectory | ClientDirectory): ModeParts["use"] =>
    (next) => {
      if (!("seeds" in next)) return;
      contacts.seeds = names.addressesOf(next.seeds);
      contacts.lacksSeeds = names.lacksAny(next.seeds);
      directory.refresh();
    };
  if (mode.mode === "client") {
    const client = new ClientDirectory(context, store, contacts, group);
    return { directory: client, client, group, use: useSeeds(client) };
  }

  const push = new PushDirectory(context, store, contacts, group, { underlay, timing, xtrId });
  return { directory: push, push, group, use: useSeeds(push) };
}

function makeModeParts(
  context: Context,
  mode: Mode,
  parts: DirectoryParts,
  dns: DnsClient,
  names: PeerNames,
): ModeParts {
  const { host, store, sites, denyList } = parts;
  if (mode.mode === "fixed") {
    const fixed = new FixedDirectory(context.network, names);
    return { directory: fixed, fixed, use: (next) => next.mode === "fixed" && fixed.use(next) };
  }
  if (mode.mode !== "pull") return makeGroupDirectories(context, mode, parts, dns, names);
  const pull = new PullDirectory({ ...context, disk: host.disk }, dns, mode, {
    domain: mode.domain,
    excludes: (ip) => denyList.hasAddress(ip),
    dnsRefresh: mode.dns.refresh,
    isRegistered: (eid) => store.match("registered", eid) !== undefined,
    inSites: (eid) => sites.spaceOf(eid) !== undefined || sites.hasInside(eid),
  });
  return { directory: pull, pull, use: () => pull.refresh() };
}

export function makeDirectories(context: Context, mode: Mode, parts: DirectoryParts): Directories {
  const dns = new DnsClient(parts.host, mode.dns);
  const names = new PeerNames(parts.host, dns, mode.dns.refresh);
  const { use, ...directories } = makeModeParts(context, mode, parts, dns, names);
  let current = mode;
  const refresh = (): void => use(current);
  const reconfigure = (next: Mode): void => {
    current = next;
    dns.options = next.dns;
    refresh();
  };
  names.watch(refresh);
  refresh();
  return { ...directories, dns, names, reconfigure, refresh };
}
