/** What each phase of a change of modulus asks of this node. */

import { bytesToHex } from "@noble/hashes/utils.js";
import type { Clock } from "../../host/host.ts";
import type { Entry } from "../../store/mapping.ts";
import { Sweep } from "../../store/sweep.ts";
import type { Eid } from "../../wire/eid.ts";
import { eidKey } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { formatIp, ipKey } from "../../wire/ip.ts";
import { registersEverywhere } from "../../wire/site-id.ts";
import type { Registration } from "../../xtr/etr/registrar.ts";
import type { PullMode } from "../modes.ts";
import type { PullDirectory, Sharding } from "../pull/pull-directory.ts";
import type { Member } from "./member.ts";
import type { DncpParts } from "./options.ts";
import { Phase, type Plan } from "./plan.ts";
import type { ResharderParts } from "./resharder.ts";

const LOOKING = "it is going through its registrations";
const RESCAN = 1000;

/** The xTR-ID of a registration's router, if that is a LISP-Decent router, which computes the hash itself. */
function decentXtrIdOf({ owner: { identity } }: Entry): string | undefined {
  return identity && registersEverywhere(identity) ? bytesToHex(identity.xtrId) : undefined;
}

export class ReshardConditions implements ResharderParts {
  readonly domain: string;

  private readonly sweep: Sweep;
  private phaseBegan = 0;
  private blocker: string | undefined = LOOKING;
  private nextSweep = 0;

  constructor(
    private readonly clock: Clock,
    private readonly parts: Pick<DncpParts, "system" | "xtrId" | "timing">,
    private readonly pull: PullDirectory,
    mode: PullMode,
  ) {
    this.domain = mode.domain;

    this.sweep = new Sweep(clock, parts.system.store);
  }

  get configured(): number | undefined {
    const { directory } = this.parts.system.config;
    return directory.mode === "pull" ? directory.modulus : undefined;
  }

  apply(sharding: Sharding, plan: Plan | undefined): void {
    this.pull.reshard(sharding);
    this.phaseBegan = this.clock.now();
    this.blocker = LOOKING;
    this.nextSweep = 0;
    // Each server itself drops the registrations that now belong to other sets. If the ETR withdrew them, the
    // withdrawal could spread by SCSP to the new set.
    const { relay } = this.parts.system;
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
    for (const { name, servers, self, problem } of this.pull.allSets().slice(0, modulus)) {
      if (problem) return `${name}: ${problem}`;
      if (!self && !servers.some((server) => known.has(formatIp(server))))
        return `${name}: none of its servers takes part in DNCP`;
    }
    return undefined;
  }

  /**
   * In each new set, one server must have confirmed each EID, and the others must have confirmed or timed
   * out.
   */
  private checkRegistrations(modulus: number): string | undefined {
    const states = new Map<string, Registration["state"]>();
    const eids = new Map<string, Eid>();
    for (const { eid, server, state } of this.parts.system.registrar.registrations()) {
      if (state !== "withdrawing") eids.set(eidKey(eid), eid);
      if (server) states.set(`${eidKey(eid)} ${ipKey(server)}`, state);
    }
    for (const [key, eid] of eids) {
      for (const servers of this.pull.setsUnder(modulus, eid)) {
        const found = servers.map((ip) => states.get(`${key} ${ipKey(ip)}`) ?? "registering");
        if (!found.includes("registered") || found.includes("registering"))
          return `${formatEid(eid)} is not yet registered with ${servers.map(formatIp).join(" and ") || "any server"}`;
      }
    }
    return undefined;
  }

  /**
   * Waits for the other routers that are registered here. An outside xTR's EIDs reach the new sets with its
   * next Map-Register. A LISP-Decent router that is not in DNCP never learns the new modulus, so it must join
   * or its registrations must expire.
   */
  private checkOthers(members: readonly Member[]): string | undefined {
    const { xtrId: own, timing } = this.parts;
    if (this.blocker === undefined || this.clock.now() < this.nextSweep) return this.blocker;
    const present = new Set([bytesToHex(own), ...members.map(({ xtrId }) => xtrId)]);
    const blocks = (entry: Entry): boolean => {
      const routerId = decentXtrIdOf(entry);
      return routerId ? !present.has(routerId) : entry.expires - timing.timeout < this.phaseBegan;
    };
    this.nextSweep = Number.POSITIVE_INFINITY;
    this.sweep.find(blocks, (entry) => {
      const cause =
        entry && decentXtrIdOf(entry)
          ? "takes no part in DNCP, so it must join or expire"
          : "has yet to register again";
      this.blocker = entry && `the router of ${formatEid(entry.record.eid)} ${cause}`;
      this.nextSweep = this.clock.now() + RESCAN;
    });
    return this.blocker;
  }
}
