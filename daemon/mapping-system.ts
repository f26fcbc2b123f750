import type { Config, SystemConfig } from "../config/config.ts";
import type { Directory } from "../decent/directory.ts";
import { DnsClient } from "../decent/dns-client.ts";
import { FixedDirectory } from "../decent/fixed.ts";
import { PullHash } from "../decent/pull/hash.ts";
import { PullDirectory } from "../decent/pull/pull-directory.ts";
import { Contacts } from "../decent/push/contacts.ts";
import { membershipRecord } from "../decent/push/membership.ts";
import { PushDirectory } from "../decent/push/push-directory.ts";
import type { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import { MapServer } from "../mapserver/map-server.ts";
import type { ReplayGuard } from "../mapserver/replay-guard.ts";
import { type Site, Sites } from "../mapserver/sites.ts";
import type { Forwarder } from "../resolver/forwarder.ts";
import { Lookup } from "../resolver/lookup.ts";
import type { LoopGuard } from "../resolver/loop-guard.ts";
import { MapResolver } from "../resolver/map-resolver.ts";
import { MappingStore } from "../store/store.ts";
import { type Eid, splitGroup } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp, includesIp, onePerFamily, TextError } from "../wire/ip.ts";
import { Etr } from "../xtr/etr.ts";
import type { XtrIdentity } from "../xtr/identity.ts";
import { Itr } from "../xtr/itr.ts";
import { type EidOptions, type LocalEid, localEid } from "../xtr/local-eid.ts";
import { MapCache } from "../xtr/map-cache.ts";
import { Registrar } from "../xtr/registrar.ts";
import type { Requester } from "../xtr/requester.ts";

/** What belongs to the node and not to one mapping system. */
export interface Shared {
  readonly host: Host;
  readonly config: Config;
  readonly context: Context;
  readonly identity: XtrIdentity;
  readonly replays: ReplayGuard;
  readonly requester: Requester;
  readonly rotation: Rotation;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
}

/** The four roles, wired over one store and one directory. */
export class MappingSystem {
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly directory: Directory;
  /** Absent on a plain xTR. */
  readonly mapServer: MapServer | undefined;
  readonly mapResolver: MapResolver;
  readonly registrar: Registrar;
  readonly etr: Etr;
  readonly itr: Itr;

  constructor(
    private readonly shared: Shared,
    readonly config: SystemConfig,
  ) {
    const { context, identity, replays, requester, rotation, forwarder, loops } = shared;
    const { registerInterval: interval, registrationTimeout: timeout, limits } = shared.config;
    const store = new MappingStore(context.clock);
    this.store = store;
    this.sites = new Sites(config.sites);
    const directory = this.makeDirectory();
    this.directory = directory;
    this.registrar = new Registrar(context, identity, store, directory, { interval, timeout });
    this.etr = new Etr(store, directory);
    this.itr = new Itr(
      context,
      new MapCache(context.clock, store, limits.cacheEntries),
      requester,
      directory,
      rotation,
    );
    const plainXtr = this.isPlainXtr();
    const lookup = new Lookup(store, this.sites, directory);
    const { etr, itr } = this;
    this.mapResolver = new MapResolver(context, { directory, lookup, forwarder, loops, etr, itr, plainXtr });
    this.mapServer = plainXtr
      ? undefined
      : new MapServer(context, store, this.sites, replays, {
          timeout,
          maxRegistrations: limits.registrations,
          notifyWith: (register, { group, from }) =>
            group ? undefined : this.push?.listFor(register, from.ip),
        });
  }

  get push(): PushDirectory | undefined {
    return this.directory instanceof PushDirectory ? this.directory : undefined;
  }

  get pull(): PullDirectory | undefined {
    return this.directory instanceof PullDirectory ? this.directory : undefined;
  }

  /** Calls `ready` once the node knows whom to ask. */
  start(ready: () => void): void {
    const { directory, eids } = this.config;
    if (directory.mode === "push") {
      const { context, identity } = this.shared;
      const record = membershipRecord(
        directory.group,
        onePerFamily(context.network.rlocs),
        identity.incarnation,
      );
      this.registrar.add({ record, site: directory.site, proxy: true, merge: true, kind: "membership" });
    }
    for (const options of eids) this.addEid(options, "configured");
    if (this.pull) this.pull.start(ready);
    else ready();
  }

  /** The site under which this node may register `eid`. */
  siteFor(eid: Eid): Site {
    const site = this.sites.ownerOf(eid);
    if (site && !site.membership) return site;
    const cause = site
      ? "is the node's own group, which it registers by itself"
      : "is under no site; add a prefix that covers it to sites, and restart";
    throw new TextError(`${formatEid(eid)} ${cause}`);
  }

  addEid(options: EidOptions, kind: LocalEid["kind"]): void {
    const known = this.registrar.get(options.eid);
    const site = this.siteFor(options.eid);
    this.registrar.add(localEid(options, site, this.shared.config.rlocs, known?.kind ?? kind));
  }

  private isPlainXtr(): boolean {
    const { directory } = this.config;
    if (directory.mode !== "fixed") return false;
    const peers = [...directory.mapServers, ...directory.mapResolvers];
    return peers.length > 0 && !peers.some((ip) => includesIp(this.shared.context.network.rlocs, ip));
  }

  private makeDirectory(): Directory {
    const { context, host, config } = this.shared;
    const { directory } = this.config;
    switch (directory.mode) {
      case "fixed":
        return new FixedDirectory(context.network, directory.mapServers, directory.mapResolvers);
      case "push": {
        const { group, seeds } = directory;
        const contacts = new Contacts(
          context.clock,
          host.disk,
          formatIp(splitGroup(group).group.bytes),
          seeds,
        );
        const timing = { interval: config.registerInterval, timeout: config.registrationTimeout };
        return new PushDirectory(context, this.store, contacts, { group, ...timing });
      }
      case "pull":
        return new PullDirectory(context, new DnsClient(host, directory.dns), new PullHash(directory), {
          domain: directory.domain,
          dnsRefresh: directory.dns.refresh,
          inSites: (eid) => this.sites.spaceOf(eid) !== undefined || this.sites.hasInside(eid),
        });
    }
  }
}
