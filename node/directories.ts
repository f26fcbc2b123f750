/** Builds the directory that a mapping system's configuration asks for. */
import type { GroupMode, SystemConfig } from "../config/config.ts";
import type { Directory } from "../decent/directory.ts";
import { DnsClient } from "../decent/dns/dns-client.ts";
import { FixedDirectory } from "../decent/fixed.ts";
import { PullDirectory } from "../decent/pull/pull-directory.ts";
import { ClientDirectory } from "../decent/push/client-directory.ts";
import { Contacts } from "../decent/push/contacts.ts";
import { Group } from "../decent/push/group.ts";
import { PushDirectory } from "../decent/push/push-directory.ts";
import type { Sites } from "../mapserver/sites.ts";
import type { MappingStore } from "../store/store.ts";
import type { Shared } from "./shared.ts";

export interface Wiring {
  readonly directory: Directory;
  readonly push?: PushDirectory;
  readonly client?: ClientDirectory;
  readonly pull?: PullDirectory;
  readonly group?: Group;
  /** Takes the parts of a new configuration that can change. */
  reconfigure(mode: SystemConfig["directory"]): void;
}

function wireGroup(shared: Shared, mode: GroupMode, store: MappingStore): Wiring {
  const { context, host } = shared;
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
    (directory: PushDirectory | ClientDirectory): Wiring["reconfigure"] =>
    (next) => {
      if (!("seeds" in next)) return;
      dns.options = next.dns;
      directory.useSeeds(next.seeds);
    };
  if (mode.mode === "client") {
    const client = new ClientDirectory(context, store, contacts, group);
    return { directory: client, client, group, reconfigure: reconfigure(client) };
  }

  const push = new PushDirectory(context, store, contacts, group, { underlay, timing: shared.timing });
  return { directory: push, push, group, reconfigure: reconfigure(push) };
}

export function wireDirectory(
  shared: Shared,
  config: SystemConfig,
  store: MappingStore,
  sites: Sites,
): Wiring {
  const { context, host } = shared;
  const mode = config.directory;
  if (mode.mode === "fixed") {
    const directory = new FixedDirectory(context.network);
    directory.use(mode.mapServers, mode.mapResolvers);
    return {
      directory,
      reconfigure: (next) => next.mode === "fixed" && directory.use(next.mapServers, next.mapResolvers),
    };
  }
  if (mode.mode !== "pull") return wireGroup(shared, mode, store);
  const dns = new DnsClient(host, mode.dns);
  const pull = new PullDirectory({ ...context, disk: host.disk }, dns, mode, {
    domain: mode.domain,
    excludes: (ip) => shared.outcasts.hasAddress(ip),
    dnsRefresh: mode.dns.refresh,
    isRegistered: (eid) => store.match("registered", eid) !== undefined,
    inSites: (eid) => sites.spaceOf(eid) !== undefined || sites.hasInside(eid),
  });
  const reconfigure: Wiring["reconfigure"] = (next) => {
    if (next.mode === "pull") dns.options = next.dns;
  };
  return { directory: pull, pull, reconfigure };
}
