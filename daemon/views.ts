/** The node's state as rows of plain data. No view holds a key. */
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Mapping } from "../store/mapping.ts";
import { describeRecord } from "../wire/describe.ts";
import { formatEid } from "../wire/eid-text.ts";
import { formatIp, TextError } from "../wire/ip.ts";
import type { LispNode } from "./node.ts";
import type { Topic } from "./topics.ts";

function secondsLeft(node: LispNode, { active }: Mapping): number {
  return Math.ceil((Math.max(...active.map(({ expires }) => expires)) - node.context.clock.now()) / 1000);
}

function* status(node: LispNode): Generator<object> {
  const { config, store, registrar, push, pull, mapServer } = node.system;
  const { mode } = config.directory;
  const states = [...registrar.list()].map(({ state }) => state);
  yield {
    mode: mode === "fixed" ? (mapServer ? "map-server" : "xtr") : mode,
    rlocs: node.config.rlocs.map(({ address }) => formatIp(address)),
    xtrId: bytesToHex(node.identity.xtrId),
    uptime: Math.floor((node.context.clock.now() - node.startedAt) / 1000),
    members: push?.list().filter(({ xtrId }) => xtrId !== undefined).length,
    sets: pull?.list().flatMap((set) => (set.self ? [set.index] : [])),
    eids: store.size("local"),
    registered: states.filter((state) => state === "registered").length,
    unregistered: states.filter((state) => state !== "registered").length,
    mappings: store.size("registered"),
    cached: store.size("cached"),
    dropped: node.context.drops.list().reduce((total, { count }) => total + count, 0),
  };
}

function* mappings(node: LispNode): Generator<object> {
  const { store, sites } = node.system;
  for (const mapping of store.list("registered")) {
    yield {
      ...describeRecord(mapping.record),
      origin: mapping.origin,
      site: sites.ownerOf(mapping.eid)?.name,
      proxyReply: mapping.proxy,
      from: mapping.active.flatMap(({ source }) => (source ? [formatIp(source)] : [])),
      expiresIn: secondsLeft(node, mapping),
    };
  }
}

function* eids(node: LispNode): Generator<object> {
  const { store, registrar } = node.system;
  for (const { eid, record } of store.list("local")) {
    const local = registrar.get(eid);
    const details = local && {
      site: local.site.name,
      kind: local.kind,
      proxyReply: local.proxy,
      merge: local.merge,
    };
    yield { ...describeRecord(record), origin: "local", ...details };
  }
}

function* cache(node: LispNode): Generator<object> {
  for (const mapping of node.system.store.list("cached")) {
    const source = mapping.entries[0]?.source;
    const from = source && formatIp(source);
    yield {
      ...describeRecord(mapping.record),
      origin: "cached",
      from,
      expiresIn: secondsLeft(node, mapping),
    };
  }
}

function* sites(node: LispNode): Generator<object> {
  for (const { name, prefixes, keys, legacy } of node.system.sites.all) {
    yield { name, prefixes: prefixes.map(formatEid), keyIds: keys.map(({ id }) => id), legacy };
  }
}

function* counters(node: LispNode): Generator<object> {
  for (const [name, count] of Object.entries(node.dispatcher.received))
    yield { counter: "received", name, count };
  for (const { reason, ...rest } of node.context.drops.list())
    yield { counter: "dropped", name: reason, ...rest };
}

function onlyIn(mode: string, instead: Topic): never {
  throw new TextError(`this node is not in ${mode} mode; try "show ${instead}"`);
}

export const VIEWS: Readonly<Record<Topic, (node: LispNode) => Iterable<object>>> = {
  status,
  mappings,
  eids,
  registrations: (node) => node.system.registrar.list(),
  cache,
  members: ({ system }) => system.push?.list() ?? onlyIn("push", system.pull ? "sets" : "registrations"),
  sets: ({ system }) => system.pull?.list() ?? onlyIn("pull", system.push ? "members" : "registrations"),
  sites,
  counters,
};
