/** What each phase of a change of modulus asks of this node. */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { PullMode } from "../../config/config.ts";
import type { MappingSystem } from "../../node/mapping-system.ts";
import type { Shared } from "../../node/shared.ts";
import type { Entry } from "../../store/mapping.ts";
import { identityOf } from "../../store/owner.ts";
import { Sweep } from "../../store/sweep.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { ownSiteId } from "../../wire/header.ts";
import { formatIp } from "../../wire/ip.ts";
import type { PullDirectory, Sharding } from "../pull/pull-directory.ts";
import type { Member } from "./member.ts";
import { Phase, type Plan } from "./plan.ts";
import type { ResharderParts } from "./resharder.ts";

const LOOKING = "it is going through its registrations";
const RESCAN = 1000;
const HASHES_ITSELF = bytesToHex(ownSiteId(true));

/** The xTR-ID of a registration's router, where that hashes for itself. */
function hasherOf({ owner }: Entry): string | undefined {
  const identity = identityOf(owner);
  return identity?.siteId === HASHES_ITSELF ? identity.xtrId : undefined;
}

export class ReshardWiring implements ResharderParts {
  readonly domain: string;

  private readonly sweep: Sweep;
  private phaseBegan = 0;
  private blocker: string | undefined = LOOKING;
  private nextSweep = 0;

  constructor(
    private readonly shared: Shared,
    private readonly system: MappingSystem,
    private readonly pull: PullDirectory,
    mode: PullMode,
  ) {
    this.domain = mode.domain;

    this.sweep = new Sweep(shared.context.clock, system.store);
  }

  get configured(): number | undefined {
    const { directory } = this.system.config;
    return directory.mode === "pull" ? directory.modulus : undefined;
  }

  apply(sharding: Sharding, plan: Plan | undefined): void {
    this.pull.reshard(sharding);
    this.phaseBegan = this.shared.context.clock.now();
    this.blocker = LOOKING;
    this.nextSweep = 0;
    // Each server drops the old copies itself. A withdrawal from the ETR could spread by SCSP to the new set.
    const { relay } = this.system;
    if (plan?.phase === Phase.done) this.sweep.remove(({ record }) => relay?.holds(record.eid) === false);
    else this.sweep.cancel();
  }

  waitsFor({ phase, to }: Plan, members: readonly Member[]): string | undefined {
    if (phase === Phase.check) return this.checkNames(to, members);
    if (phase === Phase.register) return this.checkRegistrations(to);
    return phase === Phase.relay ? this.checkOthers(members) : undefined;
  }

  private checkNames(modulus: number, members: readonly Member[]): string | undefined {
    const known = new Set(members.flatMap(({ rlocs }) => rlocs.map(formatIp)));
    for (const { name, servers, self, problem } of this.pull.list().slice(0, modulus)) {
      if (problem) return `${name}: ${problem}`;
      if (!self && !servers.some((server) => known.has(server)))
        return `${name}: none of its servers takes part in DNCP`;
    }
    return undefined;
  }

  /** Each set must have confirmed, and each of its servers must have had the time to. */
  private checkRegistrations(modulus: number): string | undefined {
    const states = new Map<string, string>();
    const eids = new Set<string>();
    for (const { eid, server, state } of this.system.registrar.list()) {
      if (state !== "withdrawing") eids.add(eid);
      states.set(`${eid} ${server}`, state);
    }
    for (const eid of eids) {
      for (const servers of this.pull.setsUnder(modulus, parseEid(eid))) {
        const found = servers.map((ip) => states.get(`${eid} ${formatIp(ip)}`) ?? "registering");
        if (!found.includes("registered") || found.includes("registering"))
          return `${eid} is not yet registered with ${servers.map(formatIp).join(" and ") || "any server"}`;
      }
    }
    return undefined;
  }

  /** An outside xTR reaches the new sets at its next refresh. A router that hashes by itself and is not in DNCP never does. */
  private checkOthers(members: readonly Member[]): string | undefined {
    const { context, config, identity } = this.shared;
    if (this.blocker === undefined || context.clock.now() < this.nextSweep) return this.blocker;
    const present = new Set([bytesToHex(identity.xtrId), ...members.map(({ xtrId }) => xtrId)]);
    const blocks = (entry: Entry): boolean => {
      const hasher = hasherOf(entry);
      return hasher ? !present.has(hasher) : entry.expires - config.registrationTimeout < this.phaseBegan;
    };
    this.nextSweep = Number.POSITIVE_INFINITY;
    this.sweep.find(blocks, (entry) => {
      const cause =
        entry && hasherOf(entry)
          ? "takes no part in DNCP, so it must join or expire"
          : "has yet to register again";
      this.blocker = entry && `the router of ${formatEid(entry.record.eid)} ${cause}`;
      this.nextSweep = context.clock.now() + RESCAN;
    });
    return this.blocker;
  }
}
