/** The views of the `show` command: the node's state as rows of plain data. No view contains a secret key. */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { MappingSystem } from "../node/mapping-system.ts";
import type { LispNode } from "../node/node.ts";
import type { Mapping, Origin } from "../store/mapping.ts";
import { ipOf, rleEntriesOf } from "../wire/address.ts";
import { describeRecord, formatAddress, type LocatorView, type RecordView } from "../wire/describe.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp, includesIp, TextError } from "../wire/ip.ts";
import type { Locator } from "../wire/record.ts";
import { bestPath } from "../xtr/data/reachability.ts";
import type { Route } from "../xtr/data/route.ts";
import { listPeers } from "./peers.ts";
import type { Topic } from "./topics.ts";

export interface MappingView extends RecordView {
  readonly origin: Origin;
  readonly from: readonly string[];
  /** Seconds; undefined if the mapping never expires. */
  readonly expiresIn: number | undefined;
}

/** What has been sent to a locator, and what probes say of it. */
export interface LocatorUse {
  readonly state: string;
  readonly rtt: number | undefined;
  readonly mtu: number | undefined;
  readonly packets: number;
  readonly bytes: number;
}

export interface CacheView extends MappingView {
  readonly locators: readonly (LocatorView & LocatorUse)[];
  readonly packets: number;
}

/** What the NERD service says of a database. The figures are absent until it has a copy. */
export interface NerdView {
  readonly name: string;
  readonly version?: number | undefined;
  readonly entries?: number | undefined;
  /** Seconds since a source last answered. */
  readonly checked?: number | undefined;
  readonly problem?: string | undefined;
}

/** Undefined where the topic does not apply to the system. */
type View = (system: MappingSystem, node: LispNode) => Iterable<object> | undefined;

export function describeMapping({ context }: LispNode, { record, origin, active }: Mapping): MappingView {
  const left = Math.max(...active.map(({ expires }) => expires)) - context.clock.now();
  const from = active.flatMap(({ source }) => (source ? [formatIp(source)] : []));
  return {
    ...describeRecord(record),
    origin,
    from,
    expiresIn: Number.isFinite(left) ? Math.ceil(left / 1000) : undefined,
  };
}

export function nerdDatabases({ host }: LispNode): readonly NerdView[] | undefined {
  return host.nerd?.list();
}

export function modeOf({ config: { directory }, mapServer }: MappingSystem): string {
  if (directory.mode !== "fixed") return directory.mode;
  return mapServer ? "map-server" : "xtr";
}

function* status(system: MappingSystem, node: LispNode): Generator<object> {
  const { store, registrar, decent, moves } = system;
  const states = [...registrar.list()].filter(({ membership }) => !membership).map(({ state }) => state);
  yield {
    mode: modeOf(system),
    rlocs: node.rlocs.addresses.map(formatIp),
    xtrId: bytesToHex(node.identity.xtrId),
    transport: node.host.transport.name,
    lispSec: node.config.lispSec?.mode,
    tunnels: node.dataPlane && node.config.tunnels.map(({ device }) => device),
    uptime: Math.floor((node.context.clock.now() - node.startedAt) / 1000),
    group:
      decent.group && (decent.group.eid ? formatEid(decent.group.eid) : `${decent.group.name} (unresolved)`),
    members: decent.push?.list().filter(({ xtrId }) => xtrId !== undefined).length,
    sets: decent.pull?.list().flatMap((set) => (set.self ? [set.index] : [])),
    eids: store.size("local"),
    registered: states.filter((state) => state === "registered").length,
    unregistered: states.filter((state) => state !== "registered").length,
    conflicts: moves.conflictCount,
    mappings: store.size("registered"),
    cached: system.routes.size,
    dropped: node.context.drops.list().reduce((total, { count }) => total + count, 0),
  };
}

function* mappings({ store, sites }: MappingSystem, node: LispNode): Generator<object> {
  for (const mapping of store.list("registered")) {
    yield {
      ...describeMapping(node, mapping),
      site: sites.ownerOf(mapping.eid)?.name,
      proxyReply: mapping.proxy,
    };
  }
}

function* eids(system: MappingSystem, { eidSources }: LispNode): Generator<object> {
  const { store, registrar, moves } = system;
  for (const { eid, record } of store.list("local")) {
    const local = registrar.get(eid);
    const details = local && {
      site: local.site.name,
      kind: local.kind,
      proxyReply: local.proxy,
      merge: local.merge,
      persist: (local.kind === "added" && eidSources.persistent.has(system, formatEid(eid))) || undefined,
    };
    yield { ...describeRecord(record), origin: "local", ...details, conflict: moves.rivalsOf(eid) };
  }
}

/** `route` is absent for an entry that has carried no traffic. */
function describeUse(locator: Locator, route: Route | undefined): LocatorUse {
  const addresses = [locator.address, ...rleEntriesOf(locator.address).map(({ address }) => address)].flatMap(
    (each) => ipOf(each) ?? [],
  );
  const hops = route?.hops.filter(({ address }) => includesIp(addresses, address)) ?? [];
  const path = hops[0]?.rloc && !route?.replicate ? bestPath(hops[0].rloc) : undefined;
  return {
    state: path?.state ?? (route && hops.length === 0 ? "unusable" : "unprobed"),
    rtt: path?.rtt === undefined ? undefined : Number(path.rtt.toFixed(3)),
    mtu: (path && Math.min(path.mtu, path.probedMtu)) || undefined,
    packets: hops.reduce((total, { packets }) => total + packets, 0),
    bytes: hops.reduce((total, { bytes }) => total + bytes, 0),
  };
}

export function describeCached(node: LispNode, { routes }: MappingSystem, mapping: Mapping): CacheView {
  const route = routes.get(mapping);
  const locators = mapping.record.locators.map((locator) => ({
    ...locator,
    address: formatAddress(locator.address),
    ...describeUse(locator, route),
  }));
  return { ...describeMapping(node, mapping), locators, packets: route?.packets ?? 0 };
}

function* cache(system: MappingSystem, node: LispNode): Generator<object> {
  for (const mapping of system.routes.list()) yield describeCached(node, system, mapping);
}

function* sites(system: MappingSystem): Generator<object> {
  for (const { name, prefixes, keys, legacy } of system.sites.all) {
    yield { name, prefixes: prefixes.map(formatEid), keyIds: keys.map(({ id }) => id), legacy };
  }
}

function* counters({ dispatcher, context }: LispNode): Generator<object> {
  for (const [name, count] of Object.entries(dispatcher.received)) yield { counter: "received", name, count };
  for (const { reason, ...rest } of context.drops.list()) yield { counter: "dropped", name: reason, ...rest };
}

const VIEWS: Readonly<Record<Exclude<Topic, "counters">, View>> = {
  status,
  mappings,
  eids,
  registrations: ({ registrar }) => registrar.list(),
  peers: (system, node) => (system === node.systems.core ? listPeers(node) : undefined),
  hosts: (system, { eidSources }) => eidSources.hosts?.list(system),
  cache,
  members: ({ decent }) => (decent.push ?? decent.client)?.list(),
  sets: ({ decent }) => decent.pull?.list(),
  sync: ({ scsp }) => scsp?.list(),
  agreement: (system, { dncp, systems }) => (system === systems.core ? dncp?.list() : undefined),
  nerd: (system, node) => (system === node.systems.core ? nerdDatabases(node) : undefined),
  subscribers: ({ publisher }) => publisher?.list(),
  subscriptions: ({ subscriber }) => subscriber?.list(),
  sites,
};

const NOUNS: Readonly<Partial<Record<Topic, string>>> = {
  sync: "SCSP neighbours",
  agreement: "DNCP members",
  nerd: "NERD databases",
};
const NEEDS: Readonly<Partial<Record<Topic, string>>> = {
  peers: "a tunnel",
  hosts: "an EID with discover, and a tunnel",
  members: "push mode",
  sets: "pull mode",
  sync: "an scsp block",
  agreement: "a dncp block",
  nerd: "a nerd block",
};

/** The rows of a topic, for one of the node's systems or for all. With several, each row names its own. */
export function* view(node: LispNode, topic: Topic, layer?: string): Generator<object> {
  if (topic === "counters") return yield* counters(node);
  const { all } = node.systems;
  let applies = false;
  for (const system of layer === undefined ? all : [node.systems.named(layer)]) {
    const rows = VIEWS[topic](system, node);
    applies ||= rows !== undefined;
    for (const row of rows ?? []) yield all.length > 1 ? { layer: system.config.name, ...row } : row;
  }
  if (!applies)
    throw new TextError(
      `there are no ${NOUNS[topic] ?? topic} here: they need ${NEEDS[topic] ?? "a pubsub block"}`,
    );
}
