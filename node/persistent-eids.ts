/** The EIDs from `eid add --persist`, which are kept in the state file `eids` until they are removed or move away. */

import { errorMessage } from "../host/errors.ts";
import type { Host } from "../host/host.ts";
import { formatEid, parseEid } from "../wire/eid-text.ts";
import type { EidOptions } from "../xtr/etr/local-eid.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { Systems } from "./systems.ts";

const FILE = "eids";

interface Saved {
  readonly eid: string;
  readonly layer: string;
  readonly ttl: number;
  readonly proxyReply: boolean;
  readonly merge: boolean;
}

function isSaved(data: unknown): data is Saved[] {
  const isOne = (each: Partial<Saved> | null): boolean =>
    typeof each?.eid === "string" &&
    typeof each.layer === "string" &&
    Number.isInteger(each.ttl) &&
    typeof each.proxyReply === "boolean" &&
    typeof each.merge === "boolean";
  return Array.isArray(data) && data.every(isOne);
}

export class PersistentEids {
  /** Why a saved EID could not be registered at the start, by EID. It stays in the file. */
  readonly problems = new Map<string, string>();
  private saved: readonly Saved[];
  private stopped = false;

  constructor(
    private readonly host: Pick<Host, "disk">,
    private readonly systems: Systems,
  ) {
    this.saved = host.disk.read(FILE, isSaved) ?? [];
    for (const system of systems.all) {
      system.moves.watch((eid) => {
        if (this.stopped || !this.has(system, formatEid(eid))) return;
        this.saved = this.without([[system, formatEid(eid)]]);
        host.disk.write(FILE, () => this.saved);
      });
    }
  }

  start(): void {
    for (const { layer, ...options } of this.saved) {
      try {
        const [system, eid] = [this.systems.named(layer), parseEid(options.eid)];
        if (!system.registrar.get(eid)) system.addEid({ ...options, eid }, "added");
      } catch (error) {
        this.problems.set(options.eid, errorMessage(error));
      }
    }
  }

  stop(): void {
    this.stopped = true;
  }

  has({ config }: MappingSystem, eid: string): boolean {
    return this.saved.some((each) => each.eid === eid && each.layer === config.name);
  }

  /** Throws where the file cannot be written, and then nothing has changed. */
  add(items: readonly (readonly [MappingSystem, EidOptions])[]): void {
    const added = items.map(([{ config }, { eid, ttl, proxyReply, merge }]) => ({
      eid: formatEid(eid),
      layer: config.name,
      ttl,
      proxyReply,
      merge,
    }));
    this.write([...this.without(items.map(([system, { eid }]) => [system, formatEid(eid)])), ...added]);
  }

  remove(items: readonly (readonly [MappingSystem, string])[]): void {
    const rest = this.without(items);
    if (rest.length < this.saved.length) this.write(rest);
    for (const [, eid] of items) this.problems.delete(eid);
  }

  /** One that could not be registered goes whatever its layer, which may no longer exist. */
  private without(items: readonly (readonly [MappingSystem, string])[]): Saved[] {
    const keys = new Set(
      items.flatMap(([{ config }, eid]) => [
        `${config.name} ${eid}`,
        ...(this.problems.has(eid) ? [eid] : []),
      ]),
    );
    return this.saved.filter(({ layer, eid }) => !keys.has(`${layer} ${eid}`) && !keys.has(eid));
  }

  private write(saved: readonly Saved[]): void {
    this.host.disk.writeNow(FILE, saved);
    this.saved = saved;
  }
}
