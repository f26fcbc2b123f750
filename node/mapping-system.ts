/**
 * One mapping system as this node takes part in it: the core, or a layer (systems.ts). This file builds the
 * four roles and connects them. They share one store of mappings (store/store.ts), and one directory
 * (decent/directory.ts), which says where an EID is registered and looked up.
 *
 *     Map-Server     A Map-Register goes from dispatcher.ts to mapserver/map-server.ts, which checks it,
 *                    puts its records in the store and sends the Map-Notify.
 *     Map-Resolver   A Map-Request goes from request-handler.ts to resolver/map-resolver.ts, which decides
 *                    what to do with it. resolver/responder.ts then replies or forwards it.
 *     ETR            xtr/etr/registrar.ts sends the Map-Registers for this router's own EIDs, and
 *                    xtr/etr/etr.ts gives the records that answer Map-Requests for them.
 *     ITR            xtr/itr/itr.ts sends Map-Requests and caches the answers. xtr/data/routes.ts turns
 *                    the mappings into routes for data packets.
 */

import type { Config, ScspConfig, SystemConfig } from "../config/config.ts";
import type { Directories } from "../decent/directories.ts";
import { makeDirectories } from "../decent/directories.ts";
import { isPlainXtr, peersOf } from "../decent/modes.ts";
import type { PushDirectory } from "../decent/push/push-directory.ts";
import { UnderlayGroup } from "../decent/push/underlay-group.ts";
import type { Rotation } from "../decent/rotation.ts";
import type { Context, Timing } from "../host/context.ts";
import type { Host } from "../host/host.ts";
import type { Duplicates } from "../mapserver/duplicates.ts";
import { evict } from "../mapserver/eviction.ts";
import { Gaps } from "../mapserver/gaps.ts";
import { MapServer } from "../mapserver/map-server.ts";
import type { MoveNotices } from "../mapserver/moves.ts";
import type { Notifier } from "../mapserver/notifier.ts";
import { Publisher } from "../mapserver/pubsub/publisher.ts";
import { Registrants } from "../mapserver/registrants.ts";
import { Relay } from "../mapserver/relay.ts";
import { remindAtStart, remindForNewMembers } from "../mapserver/remind.ts";
import type { ReplayGuard } from "../mapserver/replay-guard.ts";
import { holdersOf, startScsp } from "../mapserver/scsp/peer-choice.ts";
import { Replica } from "../mapserver/scsp/replica.ts";
import { SCSP_PORT, ScspServer } from "../mapserver/scsp/scsp-server.ts";
import { type Site, Sites } from "../mapserver/sites.ts";
import type { DenyList } from "../peer/deny-list.ts";
import { possibleAddresses } from "../peer/rloc-setting.ts";
import type { Throttle } from "../peer/throttle.ts";
import type { AnsweredItrs } from "../resolver/answered-itrs.ts";
import { tellOfChanges } from "../resolver/changes.ts";
import type { Forwarder } from "../resolver/forwarder.ts";
import { Lookup } from "../resolver/lookup.ts";
import type { LoopGuard } from "../resolver/loop-guard.ts";
import { MapResolver } from "../resolver/map-resolver.ts";
import { Responder } from "../resolver/responder.ts";
import { MappingStore } from "../store/store.ts";
import { Sweep } from "../store/sweep.ts";
import { asGroup, type Eid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import type { Ip } from "../wire/ip.ts";
import { TextError } from "../wire/ip.ts";
import { decentIdentity } from "../wire/site-id.ts";
import { udpOverhead } from "../wire/udp.ts";
import { Routes } from "../xtr/data/routes.ts";
import { EidInterfaces } from "../xtr/etr/eid-interfaces.ts";
import { Etr } from "../xtr/etr/etr.ts";
import { type EidOptions, type LocalEid, localEid } from "../xtr/etr/local-eid.ts";
import { Moves } from "../xtr/etr/moves.ts";
import { Registrar } from "../xtr/etr/registrar.ts";
import { Reminders } from "../xtr/etr/reminders.ts";
import type { XtrIdentity } from "../xtr/identity.ts";
import { Itr } from "../xtr/itr/itr.ts";
import { MapCache } from "../xtr/itr/map-cache.ts";
import { Refresher } from "../xtr/itr/refresher.ts";
import type { Requester } from "../xtr/itr/requester.ts";
import { Subscriber } from "../xtr/itr/subscriber.ts";
import { Watchlist } from "../xtr/itr/watchlist.ts";
import type { OwnRlocs } from "./own-rlocs.ts";

const DEFAULT_SCSP_MTU = 1280;
const MAX_SCSP_MTU = 9000;

/** The parts that a node has only one of, and that all its mapping systems share. */
export interface NodeParts {
  readonly host: Host;
  readonly context: Context;
  /** A reload replaces it. */
  readonly config: () => Config;
  readonly rlocs: OwnRlocs;
  readonly timing: Timing;
  readonly identity: XtrIdentity;
  readonly denyList: DenyList;
  readonly throttle: Throttle;
  readonly replays: ReplayGuard;
  readonly duplicates: Duplicates;
  readonly notifier: Notifier;
  readonly moveNotices: MoveNotices;
  readonly requester: Requester;
  readonly rotation: Rotation;
  readonly forwarder: Forwarder;
  readonly loops: LoopGuard;
  readonly answered: AnsweredItrs;
}

/** Holds the roles of one mapping system, and starts and stops them. */
export class MappingSystem {
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly decent: Directories;
  readonly lookup: Lookup;
  readonly mapResolver: MapResolver;
  readonly responder: Responder;
  readonly answered: AnsweredItrs;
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
  readonly eidInterfaces: EidInterfaces;
  /** Absent without underlay multicast. */
  readonly underlay: UnderlayGroup | undefined;
  /**
   * Absent where the node only uses other Map-Servers. A node may find only later that it is one of them, when
   * a name or an interface has given its address. It then stays one.
   */
  mapServer: MapServer | undefined;
  readonly relay: Relay | undefined;
  /** Absent without an scsp block. */
  readonly scsp: ScspServer | undefined;
  /** Absent without a PubSub key. */
  readonly publisher: Publisher | undefined;
  readonly subscriber: Subscriber | undefined;
  private readonly sweep: Sweep;
  /** Once SCSP has started, makes it look again at who its peers are. */
  reviewPeers: (() => void) | undefined;

  /**
   * @param minPrefixLength gives the length of the shortest prefix around an EID that covers no mapping of
   * the node's other systems
   */
  constructor(
    private readonly node: NodeParts,
    public config: SystemConfig,
    minPrefixLength: (eid: Eid) => number,
  ) {
    const { context, timing, identity, requester, rotation, forwarder, loops, notifier, answered } = node;

    const store = new MappingStore(context.clock);
    const sites = new Sites(config.sites);
    const decent = makeDirectories(context, config.directory, {
      host: node.host,
      xtrId: identity.xtrId,
      store,
      sites,
      timing,
      denyList: node.denyList,
    });
    const { directory, push, pull } = decent;
    const trailer = decentIdentity(identity.xtrId, push || pull ? "registers-everywhere" : "plain");
    const cache = new MapCache(context.clock, store, () => node.config().limits.cacheEntries);
    this.scsp = config.scsp && this.makeScsp(config.scsp, store, decent);
    this.registrants = new Registrants(
      context,
      { disk: node.host.disk, store, sites, notifier },
      config.name,
    );
    this.gaps = new Gaps(context, {
      store,
      registrants: this.registrants,
      scsp: this.scsp,
      timing,
      joined: push?.joined.bind(push),
      hasPeers: () => push !== undefined || Boolean(pull?.otherServers().length),
      onClose: () => this.itr.retryLocal(),
    });
    const lookup = new Lookup(store, sites, directory, minPrefixLength, this.gaps);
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
      security: node.config().lispSec !== undefined,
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
      identity:
        node.config().layers.length > 0
          ? decentIdentity(identity.xtrId, "wants-registered-length")
          : undefined,
    });
    this.refresher = new Refresher(context, {
      store,
      itr: this.itr,
      directory,
      checkInterval: node.config().probing?.interval,
      onStale: (prefix) => answered.changed(prefix),
    });
    this.routes = new Routes(context, directory, {
      store,
      lookup,
      limit: () => node.config().limits.cacheEntries,
    });
    this.reminders = new Reminders(context, this.registrar, sites, {
      passOn: () => this.registrants.remind(() => true),
      moved: (addresses) => {
        decent.client?.hearOf(addresses, timing.timeout);
        this.watchlist.hurryAll();
      },
    });
    tellOfChanges(store, this.itr, answered);
    this.moves = new Moves(context, this.registrar, this.itr, timing);
    this.watchlist = new Watchlist(context.clock, this.itr, timing);
    this.publisher =
      pubsub &&
      new Publisher(context, store, lookup, notifier, {
        signing: () => (this.config.pubsub ?? pubsub).signing,
        limit: () => node.config().limits.subscriptions,
        blockLength,
      });
    this.relay = push || pull ? new Relay(context, directory) : undefined;
    const { etr, itr, publisher } = this;
    this.answered = answered;
    this.mapResolver = new MapResolver(context, {
      directory,
      lookup,
      etr,
      isPlainXtr: () => !this.mapServer,
      minPrefixLength,
    });
    this.responder = new Responder(context, {
      lookup,
      forwarder,
      loops,
      itr,
      publisher,
      answered,
      security: () => node.config().lispSec,
      throttle: node.throttle,
    });
    this.sweep = new Sweep(context.clock, store);
    node.denyList.watch(() => {
      this.evict();
      pull?.refresh();
    });
    this.eidInterfaces = new EidInterfaces({
      machine: node.host.machine,
      log: context.log,
      registrar: this.registrar,
      eids: () => this.config.eids,
      register: (options) => this.addEid(options, "configured"),
    });
    const underlay = config.directory.mode === "push" ? config.directory.underlay : undefined;
    this.underlay =
      underlay && decent.group && new UnderlayGroup(node.host, context.network, decent.group, underlay);
    this.usePeerNames();
    const plainXtr = isPlainXtr(config.directory, possibleAddresses(node.config().rlocs));
    if (!plainXtr || decent.fixed?.includesSelf) this.mapServer = this.makeMapServer();
  }

  /** Calls `ready` once the node knows whom to ask, and perhaps again later. */
  start(ready: () => void): void {
    const { group, push, pull, fixed, names } = this.decent;
    for (const options of this.config.eids) this.addEid(options, "configured");
    this.eidInterfaces.update();
    for (const eid of this.config.pubsub?.subscribe ?? []) this.watchlist.add(asGroup(eid));
    const { context, identity, denyList } = this.node;
    const { scsp, mapServer, registrants, decent } = this;
    if (mapServer) this.gaps.start(pull !== undefined, identity.ranBefore);
    if (mapServer && push && !scsp) remindForNewMembers(context, push, registrants);
    fixed?.watch({ changed: () => fixed.includesSelf && this.becomeMapServer(), restarted: () => undefined });
    const peers = (): Ip[] => names.addressesOf(this.config.scsp?.peers ?? []);
    const awaited = new Set(["directory", "names"]);
    const started = (): void => {
      if (awaited.delete("directory") && mapServer) remindAtStart(registrants, decent, scsp !== undefined);
      this.reviewPeers ??= scsp && startScsp(context, denyList, scsp, peers, decent);
      this.watchlist.start();
      if (awaited.size === 0) ready();
    };
    names.start(() => awaited.delete("names") && awaited.size === 0 && ready());
    const source = pull ?? group;
    if (source) source.start(started);
    else started();
  }

  /** Keeps the DNS names in the configuration looked up. DNCP's peers belong to the core. */
  usePeerNames(): void {
    const { system, dncp } = this.node.config();
    const { directory, scsp, name } = this.config;
    const ofDncp = name === system.name ? dncp?.peers : undefined;
    this.decent.names.use([...peersOf(directory), ...(scsp?.peers ?? []), ...(ofDncp ?? [])]);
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
    this.registrar.add(localEid(options, site, this.node.rlocs.inUse, kind));
  }

  /** Removes the registrations that would be refused now. `former` are the sites before a reload. */
  evict(former: readonly Site[] = []): void {
    const { context, timing, denyList } = this.node;
    const { store, sites, sweep } = this;
    evict({ store, sites, sweep, denyList }, context.clock.now() + timing.timeout, former);
  }

  private makeMapServer(): MapServer {
    const { context, replays, moveNotices: moves, duplicates, timing, config } = this.node;
    const { store, sites, relay, scsp, gaps } = this;
    const memberListFor: PushDirectory["listFor"] = (register, from) =>
      this.decent.push?.listFor(register, from);
    const parts = { store, sites, replays, relay, scsp, gaps, moves, memberListFor, duplicates, timing };
    return new MapServer(context, { ...parts, limits: () => config().limits });
  }

  private becomeMapServer(): void {
    if (this.mapServer) return;
    this.mapServer = this.makeMapServer();
    this.gaps.start(false, this.node.identity.ranBefore);
    remindAtStart(this.registrants, this.decent, false);
  }

  private makeScsp(options: ScspConfig, store: MappingStore, { push, pull }: Directories): ScspServer {
    const { context, host, identity, timing, denyList, config } = this.node;
    return new ScspServer(context, options, {
      transport: host.transport,
      replica: new Replica(host, store, { timing, limit: () => config().limits.registrations }),
      serverId: identity.xtrId,
      room: (peer) => Math.min(config().mtu ?? DEFAULT_SCSP_MTU, MAX_SCSP_MTU) - udpOverhead(peer),
      admit: (entry, ip) =>
        denyList.owns(entry) ? undefined : this.mapServer?.admitFromScsp(entry, { ip, port: SCSP_PORT }),
      introduce: push && ((address) => push.hearOf([address])),
      holders: pull && ((eid) => holdersOf(pull, context.network.rlocs, eid)),
    });
  }
}
