/** Builds the directory that a mapping system's configuration asks for. */
import type { GroupMode, SystemConfig } from "../config/config.ts";
import type { Directory } from "../decent/directory.ts";
import { DnsClient } from "../decent/dns-client.ts";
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
}

function wireGroup(shared: Shared, mode: GroupMode, store: MappingStore): Wiring {
  const { context, host, config } = shared;
  const underlay = mode.mode === "push" && mode.underlay !== undefined;
  const group = new Group(host, new DnsClient(host, mode.dns), {
    ...mode.group,
    dnsRefresh: mode.dns.refresh,
    legacy: mode.mode === "push" && mode.site.legacy,
    accepts: (address) => !underlay || context.network.rlocs.some((rloc) => rloc.length === address.length),
  });
  const contacts = new Contacts(context.clock, host.disk, group.name, mode.seeds);
  if (mode.mode === "client") {
    const client = new ClientDirectory(context, store, contacts, group);
    return { directory: client, client, group };
  }
  const timing = { interval: config.registerInterval, timeout: config.registrationTimeout };
  const push = new PushDirectory(context, store, contacts, group, { underlay, ...timing });
  return { directory: push, push, group };
}

export function wireDirectory(
  shared: Shared,
  config: SystemConfig,
  store: MappingStore,
  sites: Sites,
): Wiring {
  const { context, host } = shared;
  const mode = config.directory;
  if (mode.mode === "fixed")
    return { directory: new FixedDirectory(context.network, mode.mapServers, mode.mapResolvers) };
  if (mode.mode !== "pull") return wireGroup(shared, mode, store);
  const pull = new PullDirectory({ ...context, disk: host.disk }, new DnsClient(host, mode.dns), mode, {
    domain: mode.domain,
    excludes: (ip) => shared.outcasts.hasAddress(ip),
    dnsRefresh: mode.dns.refresh,
    inSites: (eid) => sites.spaceOf(eid) !== undefined || sites.hasInside(eid),
  });
  return { directory: pull, pull };
}
