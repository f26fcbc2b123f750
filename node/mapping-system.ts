import type { SystemConfig } from "../config/config.ts";
import { isPlainXtr } from "../config/scsp.ts";
import type { Gaps } from "../mapserver/gaps.ts";
import { MapServer } from "../mapserver/map-server.ts";
import { Publisher } from "../mapserver/pubsub/publisher.ts";
import { Registrants } from "../mapserver/registrants.ts";
import { Relay } from "../mapserver/relay.ts";
import { makeSync, startSync } from "../mapserver/scsp/peer-choice.ts";
import { SCSP_PORT, type Sync } from "../mapserver/scsp/scsp-server.ts";
import { type Site, Sites } from "../mapserver/sites.ts";
import { Lookup } from "../resolver/lookup.ts";
import { MapResolver } from "../resolver/map-resolver.ts";
import { MappingStore } from "../store/store.ts";
import { Sweep } from "../store/sweep.ts";
import { asGroup, type Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { ownSiteId } from "../wire/header.ts";
import { TextError } from "../wire/ip.ts";
import { askingForLengths } from "../wire/registered-length.ts";
import { Routes } from "../xtr/data/routes.ts";
import { Etr } from "../xtr/etr/etr.ts";
import { type EidOptions, type LocalEid, localEid } from "../xtr/etr/local-eid.ts";
import { Moves } from "../xtr/etr/moves.ts";
import { Registrar } from "../xtr/etr/registrar.ts";
import { Reminders } from "../xtr/etr/reminders.ts";
import { Itr } from "../xtr/itr/itr.ts";
import { MapCache } from "../xtr/itr/map-cache.ts";
import { Refresher } from "../xtr/itr/refresher.ts";
import { Subscriber } from "../xtr/itr/subscriber.ts";
import { Watchlist } from "../xtr/itr/watchlist.ts";
import { type Wiring, wireDirectory } from "./directories.ts";
import { makeGaps, startGaps, tellOfChanges } from "./gap-wiring.ts";
import { evict } from "./reconfigure.ts";
import type { Shared } from "./shared.ts";

/** The four roles, wired over one store and one directory. */
export class MappingSystem {
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly decent: Wiring;
  readonly lookup: Lookup;
  readonly mapResolver: MapResolver;
  readonly registrar: Registrar;
  readonly etr: Etr;
  readonly itr: Itr;
  readonly refresher: Refresher;
  readonly reminders: Reminders;
  readonly registrants: Registrants;
  readonly gaps: Gaps;
  readonly routes: Routes;
  readonly moves: Moves;
  readonly watchlist: Watchlist;
  /** Absent where the node only uses other Map-Servers. */
  readonly mapServer: MapServer | undefined;
  readonly relay: Relay | undefined;
  /** Absent without an scsp block. */
  readonly sync: Sync | undefined;
  /** Absent without a PubSub key. */
  readonly publisher: Publisher | undefined;
  readonly subscriber: Subscriber | undefined;
  /** For removing the registrations that would be refused now. */
  readonly sweep: Sweep;
  /** Once SCSP has started, makes it look again at who its peers are. */
  reviewPeers: (() => void) | undefined;

  /** @param neighbours the shortest prefix around an EID that hides nothing of the node's other systems */
  constructor(
    private readonly shared: Shared,
    public config: SystemConfig,
    neighbours: (eid: Eid) => number,
  ) {
    const { context, timing, identity, replays, requester, rotation, forwarder, loops, notifier, answered } =
      shared;

    const store = new MappingStore(context.clock);
    const sites = new Sites(config.sites);
    const decent = wireDirectory(shared, config, store, sites);
    const { directory, push, pull } = decent;
    const plainXtr = isPlainXtr(config.directory, context.network.rlocs);
    const trailer = {
      xtrId: identity.xtrId,
      siteId: ownSiteId(Boolean(push ?? pull)),
    };
    const cache = new MapCache(context.clock, store, () => shared.config.limits.cacheEntries);
    this.sync =
      config.scsp &&
      makeSync(shared, config.scsp, store, decent, (entry, ip) =>
        shared.outcasts.owns(entry) ? undefined : this.mapServer?.admitSynced(entry, { ip, port: SCSP_PORT }),
      );
    this.registrants = new Registrants(
      context,
      { disk: shared.host.disk, store, sites, notifier },
      config.name,
    );
    this.gaps = makeGaps(shared, decent, {
      store,
      registrants: this.registrants,
      sync: this.sync,
      onClose: () => this.itr.retryLocal(),
    });
    const lookup = new Lookup(store, sites, directory, neighbours, this.gaps);
    const { pubsub } = config;
    const stale = (eid: Eid): void => this.watchlist.hurry(eid);
    const blockLength = (eid: Eid): number => directory.blockLength(eid);

    this.store = store;
    this.sites = sites;
    this.decent = decent;
    this.lookup = lookup;
    this.registrar = new Registrar(context, identity, store, directory, () => ({
      trailer,
      ...timing,
      security: shared.config.lispSec !== undefined,
    }));
    this.etr = new Etr(store, directory);
    this.subscriber =
      pubsub &&
      new Subscriber(context, requester, cache, {
        identity: trailer,
        keys: () => (this.config.pubsub ?? pubsub).keys,
        timing,
        stale,
        seconds: () => identity.seconds(),
        voided: (prefix) => this.refresher.refresh(prefix),
        changed: (prefix) => {
          this.itr.outdate(prefix, () => undefined);
          answered.changed(prefix);
        },
      });
    this.itr = new Itr(context, cache, {
      requester,
      subscriber: this.subscriber,
      directory,
      rotation,
      lacks: (eid) => lookup.lacks(eid) !== undefined,
      identity: shared.config.layers.length > 0 ? askingForLengths(identity.xtrId) : undefined,
    });
    this.refresher = new Refresher(context, {
      store,
      itr: this.itr,
      directory,
      checkInterval: shared.config.probing?.interval,
      onStale: (prefix) => answered.changed(prefix),
    });
    this.routes = new Routes(context, directory, {
      store,
      lookup,
      limit: () => shared.config.limits.cacheEntries,
    });
    this.reminders = new Reminders(context, this.registrar, sites, () => this.registrants.remind(() => true));
    tellOfChanges(store, this.itr, answered);
    this.moves = new Moves(context, this.registrar, this.itr, timing);
    this.watchlist = new Watchlist(context.clock, this.itr, timing);
    this.publisher =
      pubsub &&
      new Publisher(context, store, lookup, notifier, {
        signing: () => (this.config.pubsub ?? pubsub).signing,
        limit: () => shared.config.limits.subscriptions,
        blockLength,
      });
    this.relay = push || pull ? new Relay(context, directory) : undefined;
    const { etr, itr, publisher, relay, sync } = this;
    this.mapResolver = new MapResolver(context, {
      directory,
      lookup,
      forwarder,
      loops,
      etr,
      itr,
      publisher,
      plainXtr,
      neighbours,
      answered,
      security: () => shared.config.lispSec,
      throttle: shared.throttle,
    });
    this.sweep = new Sweep(context.clock, store);
    shared.outcasts.watch(() => {
      evict(shared, this);
      pull?.refresh();
    });
    const notifyWith = push ? push.listFor.bind(push) : () => undefined;
    const parts = {
      store,
      sites,
      replays,
      relay,
      sync,
      gaps: this.gaps,
      moves: shared.moveNotices,
      notifyWith,
    };
    this.mapServer = plainXtr
      ? undefined
      : new MapServer(context, {
          ...parts,
          duplicates: shared.duplicates,
          timing,
          limits: () => shared.config.limits,
        });
  }

  /** Calls `ready` once the node knows whom to ask, and perhaps again later. */
  start(ready: () => void): void {
    const { group, pull } = this.decent;
    for (const options of this.config.eids) this.addEid(options, "configured");
    for (const eid of this.config.pubsub?.subscribe ?? []) this.watchlist.add(asGroup(eid));
    const { sync } = this;
    const remind = this.mapServer && startGaps(this.shared, this);
    const started = (): void => {
      remind?.();
      this.reviewPeers ??=
        sync && startSync(this.shared, sync, () => this.config.scsp?.peers ?? [], this.decent);
      this.watchlist.start();
      ready();
    };
    const source = pull ?? group;
    if (source) source.start(started);
    else started();
  }

  stop(done: () => void): void {
    this.watchlist.stop();
    this.registrants.stop();
    this.subscriber?.stop();
    this.registrar.stop(done);
  }

  /** The site under which this node may register `eid`. */
  siteFor(eid: Eid): Site {
    const site = this.sites.ownerOf(eid);
    if (site && !site.membership && this.registrar.get(eid)?.kind !== "membership") return site;
    const cause = site
      ? "is the node's own group, which it registers by itself"
      : "is under no site; add a prefix that covers it to sites, and reload";
    throw new TextError(`${formatEid(eid)} ${cause}`);
  }

  addEid(options: EidOptions, kind: LocalEid["kind"]): void {
    const site = this.siteFor(options.eid);
    this.registrar.add(localEid(options, site, this.shared.config.rlocs, kind));
  }
}
