/**
 * Tells whether this router is cut off from all others, also while no traffic flows. It keeps a few locators of its
 * mappings probed. One that is down gives its place to another, and the router is cut off while all are down.
 */

import type { Alarm, Clock } from "../../host/host.ts";
import type { Eid } from "../../wire/eid.ts";
import { type Ip, ipKey } from "../../wire/ip.ts";
import { bestPath, type Reachability } from "./reachability.ts";

const WITNESSES = 4;
const INTERVAL = 250;
/** How many mappings are looked at in each interval, in search of further locators. */
const SEARCH = 100;

export interface CutOffParts {
  readonly clock: Clock;
  readonly reachability: Pick<Reachability, "need">;
  readonly hasUplink: () => boolean;
  /** The prefixes of the mappings, which may change during the iteration. */
  readonly prefixes: () => Iterable<Eid>;
  /** The other routers' locators in a prefix's mapping. */
  readonly locatorsOf: (prefix: Eid) => readonly Ip[];
  readonly onChange: () => void;
}

export class CutOffWatch {
  isCutOff = false;
  private readonly witnesses = new Map<string, { readonly address: Ip; readonly prefix: Eid }>();
  private search: Iterator<Eid> | undefined;
  private readonly alarm: Alarm;

  constructor(private readonly parts: CutOffParts) {
    this.alarm = parts.clock.alarm(() => this.review());
    this.alarm.by(0);
  }

  review(): void {
    const { clock, reachability, hasUplink, locatorsOf, onChange } = this.parts;
    const states = new Map<string, string | undefined>();
    for (const [key, { address, prefix }] of this.witnesses) {
      if (locatorsOf(prefix).some((ip) => ipKey(ip) === key))
        states.set(key, bestPath(reachability.need(address, prefix))?.state);
      else this.witnesses.delete(key);
    }
    const down = [...states].flatMap(([key, state]) => (state === "down" ? [key] : []));
    // A locator that has not been probed yet says nothing, and neither does having no mapping.
    const isSilent =
      ![...states.values()].includes("up") &&
      (this.isCutOff ? states.size > 0 : down.length > 0 && down.length === states.size);
    const former = this.isCutOff;
    this.isCutOff = !hasUplink() || isSilent;
    if (this.isCutOff !== former) onChange();
    // While the router may be about to count as cut off, new locators would only put that off.
    if (down.length === 0 || this.isCutOff || [...states.values()].includes("up")) this.findWitnesses(down);
    this.alarm.by(clock.now() + INTERVAL);
  }

  private findWitnesses(down: string[]): void {
    const { prefixes, locatorsOf } = this.parts;
    for (let count = 0; count < SEARCH && (this.witnesses.size < WITNESSES || down.length > 0); count++) {
      this.search ??= prefixes()[Symbol.iterator]();
      const next = this.search.next();
      if (next.done) {
        this.search = undefined;
        return;
      }
      const address = locatorsOf(next.value).find((ip) => !this.witnesses.has(ipKey(ip)));
      if (!address) continue;
      if (this.witnesses.size === WITNESSES) this.witnesses.delete(down.pop() ?? "");
      this.witnesses.set(ipKey(address), { address, prefix: next.value });
    }
  }
}
