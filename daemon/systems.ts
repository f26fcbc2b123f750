import type { Sync } from "../mapserver/scsp/sync.ts";
import { type Eid, firstAddress } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { TextError } from "../wire/ip.ts";
import { joinGroup, linkLayer } from "./groups.ts";
import { MappingSystem } from "./mapping-system.ts";
import type { Shared } from "./shared.ts";

/** Ranks a mapping above any site's prefix. */
const MAPPED = 10_000;

function knowledgeOf({ store, sites }: MappingSystem, eid: Eid): number {
  const mapping = store.match("registered", eid) ?? store.match("local", eid);
  return mapping ? MAPPED + mapping.eid.length : (sites.prefixOf(eid)?.length ?? -1);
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
  readonly syncs: readonly Sync[];

  constructor(shared: Shared) {
    const make = (config: Shared["config"]["system"]): MappingSystem => {
      const system: MappingSystem = new MappingSystem(shared, config, (eid) => this.neighbours(system, eid));
      joinGroup(shared, system);
      return system;
    };
    this.core = make(shared.config.system);
    const layers = shared.config.layers.map(make);
    for (const layer of layers) linkLayer(shared, layer, this.core);
    this.all = [this.core, ...layers];
    this.syncs = this.all.flatMap(({ sync }) => sync ?? []);
  }

  /** A Map-Request names no system, so it goes to the one that knows most about the EID; in a tie, the first. */
  answering(eid: Eid): MappingSystem {
    if (this.all.length === 1) return this.core;
    return this.all.reduce((best, system) =>
      knowledgeOf(system, eid) > knowledgeOf(best, eid) ? system : best,
    );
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

  private neighbours(system: MappingSystem, eid: Eid): number {
    let length = 0;
    for (const other of this.all) {
      if (other === system) continue;
      const address = firstAddress(eid);
      const space = other.sites.spaceOf(address);
      const clear = space
        ? Math.max(space.length, other.store.clearance("registered", address))
        : other.sites.clearance(address);
      length = Math.max(length, clear);
    }
    return length;
  }
}
