import type { SystemConfig } from "../config/config.ts";
import { joinGroup, linkLayer } from "../decent/push/joining.ts";
import type { Clock } from "../host/host.ts";
import type { ScspServer } from "../mapserver/scsp/scsp-server.ts";
import type { Mapping } from "../store/mapping.ts";
import { type Eid, firstAddress, isRange } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { TextError } from "../wire/ip.ts";
import { registeredLengthOf } from "../wire/map-version.ts";
import { REQUEST_INTERVAL } from "../xtr/itr/itr.ts";
import type { NodeParts } from "./mapping-system.ts";
import { MappingSystem } from "./mapping-system.ts";

/** Ranks a mapping above any site's prefix. */
const MAPPED = 10_000;

/**
 * How long a layer's answer waits for the core's. The core's request may itself be delayed by the rate limit.
 */
const CORE_WAIT = REQUEST_INTERVAL + 500;

/** The cached answer for `eid` from another node's Map-Server. */
function cachedAnswer({ store, decent }: MappingSystem, eid: Eid): Mapping | undefined {
  return decent.directory.mapResolversFor(eid) === "self" ? undefined : store.match("cached", eid);
}

/** The prefix length that was registered for the cached answer, or -1 if there is no positive answer. */
function cachedRegisteredLength(system: MappingSystem, eid: Eid): number {
  const record = cachedAnswer(system, eid)?.record;
  if (!record?.locators.length) return -1;
  // If the Map-Server has not given the registered length, an answer that is a whole block may be a part of
  // any wider prefix, so it counts as length 0.
  const isBlock = record.eid.length <= system.decent.directory.blockLength(eid);
  return registeredLengthOf(record) ?? (isBlock ? 0 : record.eid.length);
}

function rankOf(system: MappingSystem, eid: Eid): number {
  const { store, sites, lookup } = system;
  const mapping = store.match("registered", eid) ?? store.match("local", eid);
  const length = Math.max(mapping?.eid.length ?? -1, cachedRegisteredLength(system, eid));
  if (length >= 0) return MAPPED + length;
  // A system that may be about to learn of the EID ranks above one that would give a negative reply.
  return lookup.lacks(eid) ? MAPPED - 1 : (sites.prefixOf(eid)?.length ?? -1);
}

/** Calls `done` once, when `action` has called back for each of `systems`. */
function forAll(
  systems: readonly MappingSystem[],
  action: (system: MappingSystem, done: () => void) => void,
  done: () => void,
): void {
  const waiting = new Set(systems);
  for (const system of systems) action(system, () => waiting.delete(system) && waiting.size === 0 && done());
}

/** The mapping systems that a node belongs to, each with a store of its own: the core, and its layers. */
export class Systems {
  readonly core: MappingSystem;
  /** The core first. */
  readonly all: readonly MappingSystem[];
  readonly scspServers: readonly ScspServer[];
  /**
   * A layer has answered while the core was silent, so ITRs may have missed more specific mappings in the
   * core.
   */
  private wentWithoutCore = false;

  private readonly clock: Clock;

  constructor(node: NodeParts) {
    const { context, identity, answered } = node;
    const make = (config: SystemConfig): MappingSystem => {
      const system: MappingSystem = new MappingSystem(node, config, (eid) =>
        this.minPrefixLength(system, eid),
      );
      joinGroup(context, system, identity.starts);
      return system;
    };
    this.clock = context.clock;
    this.core = make(node.config().system);
    const layers = node.config().layers.map(make);
    for (const layer of layers) linkLayer(context, layer, this.core);
    this.all = [this.core, ...layers];
    this.scspServers = this.all.flatMap(({ scsp }) => scsp ?? []);
    this.core.itr.watch(() => {
      if (this.wentWithoutCore) answered.changedAll();
      this.wentWithoutCore = false;
    });
  }

  /**
   * A Map-Request names no system, so the one with the most specific mapping for the EID answers, or else the
   * one with the most specific site prefix. In a tie, the first does.
   */
  answering(eid: Eid): MappingSystem {
    if (this.all.length === 1) return this.core;
    return this.all.reduce((best, system) => (rankOf(system, eid) > rankOf(best, eid) ? system : best));
  }

  /**
   * A node that is only a client of the core cannot know whether the core has a more specific mapping than a
   * layer. This starts a lookup in the core if one is needed, and returns whether the caller should wait for
   * it. It should not if the core has stopped answering.
   */
  startCoreLookup(eid: Eid): boolean {
    const { core, all } = this;
    if (all.length === 1 || !isRange(eid) || core.decent.directory.mapResolversFor(eid) === "self")
      return false;
    if (cachedAnswer(core, eid) || this.answering(eid) === core) return false;
    if (core.itr.isBusy) return false;
    if (!core.itr.isLookingUp(eid)) core.itr.resolve(eid, () => undefined);
    this.wentWithoutCore ||= !core.itr.isAnswered;
    return core.itr.isAnswered;
  }

  /** Calls `done` when the core has answered for `eid`, or after `CORE_WAIT` at the latest. */
  afterCore(eid: Eid, done: () => void): void {
    const { clock } = this;
    let waiting = true;
    const finish = (): void => {
      alarm.cancel();
      if (waiting) done();
      waiting = false;
    };
    const alarm = clock.alarm(() => {
      this.wentWithoutCore = true;
      finish();
    });
    alarm.by(clock.now() + CORE_WAIT);
    this.core.itr.resolve(eid, finish);
  }

  named(name: string): MappingSystem {
    const system = this.all.find(({ config }) => config.name === name);
    if (system) return system;
    throw new TextError(
      `there is no layer "${name}"; use one of: ${this.all.map(({ config }) => config.name).join(", ")}`,
    );
  }

  /** The one system that passes `test`, or with none, the core. */
  only(eid: Eid, test: (system: MappingSystem) => unknown): MappingSystem {
    const found = this.all.filter(test);
    if (found.length <= 1) return found[0] ?? this.core;
    const names = found.map(({ config }) => config.name).join(" or ");
    throw new TextError(`${formatEid(eid)} could be in ${names}; choose with --layer`);
  }

  start(ready: () => void): void {
    forAll(this.all, (system, done) => system.start(done), ready);
  }

  stop(stopped: () => void): void {
    forAll(this.all, (system, done) => system.stop(done), stopped);
  }

  /** The length of the shortest prefix around `eid` that covers no mapping of the other systems. */
  minPrefixLength(system: MappingSystem, eid: Eid): number {
    let length = 0;
    for (const other of this.all) {
      if (other === system) continue;
      const address = firstAddress(eid);
      const space = other.sites.spaceOf(address);
      const clear = space
        ? Math.max(space.length, other.store.clearance("registered", address))
        : other.sites.clearance(address);
      const cached = cachedAnswer(other, address);
      const known = cached ? Math.max(cached.eid.length, other.store.clearance("cached", address)) : 0;
      length = Math.max(length, clear, known);
    }
    return length;
  }
}
