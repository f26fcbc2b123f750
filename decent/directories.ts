/** Builds the directory that a mapping system's configuration asks for. */

import type { Context, Timing } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import type { Sites } from "../mapserver/sites.ts";
import type { DenyList } from "../peer/deny-list.ts";
import type { MappingStore } from "../store/store.ts";
import type { Directory } from "./directory.ts";
import { DnsClient } from "./dns/dns-client.ts";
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
  /** Takes the parts of a new configuration that can change. */
  reconfigure(mode: Mode): void;
}

export interface DirectoryParts {
  readonly host: Host;
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly timing: Timing;
  readonly denyList: Pick<DenyList, "hasAddress">;
}

function makeGroupDirectories(
  context: Context,
  mode: GroupMode,
  { host, store, timing }: DirectoryParts,
): Directories {
  const dns = new DnsClient(host, mode.dns);
  const underlay = mode.mode === "push" && mode.underlay !== undefined;
  const group = new Group(host, dns, {
    ...mode.group,
    dnsRefresh: mode.dns.refresh,
    legacy: mode.mode === "push" && mode.site.legacy,
    accepts: (address) => !underlay || context.network.rlocs.some((rloc) => rloc.length === address.length),
  });
  const contacts = new Contacts(context, host.disk, group.name, mode.seeds);
  const reconfigure =
    (directory: PushDirectory | ClientDirectory): Directories["reconfigure"] =>
    (next) => {
      if (!("seeds" in next)) return;
      dns.options = next.dns;
      directory.useSeeds(next.seeds);
    };
  if (mode.mode === "client") {
    const client = new ClientDirectory(context, store, contacts, group);
    return { directory: client, client, group, reconfigure: reconfigure(client) };
  }

  const push = new PushDirectory(context, store, contacts, group, { underlay, timing });
  return { directory: push, push, group, reconfigure: reconfigure(push) };
}

export function makeDirectories(context: Context, mode: Mode, parts: DirectoryParts): Directories {
  const { host, store, sites, denyList } = parts;
  if (mode.mode === "fixed") {
    const directory = new FixedDirectory(context.network);
    directory.use(mode.mapServers, mode.mapResolvers);
    return {
      directory,
      reconfigure: (next) => next.mode === "fixed" && directory.use(next.mapServers, next.mapResolvers),
    };
  }
  if (mode.mode !== "pull") return makeGroupDirectories(context, mode, parts);
  const dns = new DnsClient(host, mode.dns);
  const pull = new PullDirectory({ ...context, disk: host.disk }, dns, mode, {
    domain: mode.domain,
    excludes: (ip) => denyList.hasAddress(ip),
    dnsRefresh: mode.dns.refresh,
    isRegistered: (eid) => store.match("registered", eid) !== undefined,
    inSites: (eid) => sites.spaceOf(eid) !== undefined || sites.hasInside(eid),
  });
  const reconfigure: Directories["reconfigure"] = (next) => {
    if (next.mode === "pull") dns.options = next.dns;
  };
  return { directory: pull, pull, reconfigure };
}
