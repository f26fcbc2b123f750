import type { Context } from "../host/context.ts";
import type { MappingStore } from "../store/store.ts";
import type { Signing } from "../wire/auth.ts";
import { formatNonce } from "../wire/header.ts";
import { type Endpoint, formatIp, type Ip } from "../wire/ip.ts";
import { type MapRegister, RegisterFlag, writeAcknowledgement, writeSigned } from "../wire/map-register.ts";
import { type MappingRecord, ttlMilliseconds } from "../wire/record.ts";
import { type Authorised, authorise, type Refusal } from "./authorise.ts";
import { type ReplayGuard, senderOf } from "./replay-guard.ts";
import type { Site, Sites } from "./sites.ts";

/** The xTRs that may register one prefix, which also bounds a push group. */
export const MAX_REGISTRANTS = 1024;

export interface MapServerOptions {
  /** RFC 9301 §8.2: how long a registration lasts without a refresh, in milliseconds. */
  readonly timeout: number;
  readonly maxRegistrations: number;
  /** Records to acknowledge a Map-Register with in place of its own, in a Map-Notify each. */
  readonly notifyWith?: (register: MapRegister, arrival: Arrival) => readonly MappingRecord[] | undefined;
}

export interface Arrival {
  readonly from: Endpoint;
  /** The RLOC that it was sent to. */
  readonly local: Ip;
  /** The group that it was encapsulated to, if any. */
  readonly group?: Ip | undefined;
}

/** Takes Map-Registers into the store. Map-Requests are answered from there by the Map-Resolver. */
export class MapServer {
  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "drops">,
    private readonly store: MappingStore,
    private readonly sites: Sites,
    private readonly replays: ReplayGuard,
    private readonly options: MapServerOptions,
  ) {}

  /** Applies all of a Map-Register or none of it. */
  onMapRegister(register: MapRegister, arrival: Arrival): void {
    const result = this.admit(register, arrival);
    if ("reason" in result) {
      this.context.drops.count(result.reason, arrival.from, result.detail);
      return;
    }
    register.records.forEach((record, index) => {
      this.apply(register, record, isMerged(register, result.sites[index]), arrival.from.ip);
    });
    const notify = (): void => this.notify(register, result.signing, arrival);
    // What is acknowledged must stay unreplayable after a crash, so the nonce reaches the disk first.
    if (checksNonces(result)) this.replays.save(notify);
    else notify();
  }

  private admit(register: MapRegister, arrival: Arrival): Authorised | Refusal {
    const result = authorise(register, this.sites);
    if ("reason" in result) return result;
    if (!this.hasRoom(register, result, arrival.from.ip)) {
      return { reason: "table-full", detail: () => "a Map-Register would pass the limit on registrations" };
    }
    switch (checksNonces(result) ? this.replays.admit(register, result.signing) : "fresh") {
      case "fresh":
        return result;
      case "replay": {
        const detail = (): string =>
          `a Map-Register's nonce ${formatNonce(register.nonce)} does not rise: it is late, replayed, ` +
          "or from a router that needs legacy: true on its site";
        return { reason: "replay", detail };
      }
      case "table-full":
        return { reason: "table-full", detail: () => "too many xTRs have registered within a day" };
    }
  }

  private hasRoom(register: MapRegister, { sites }: Authorised, source: Ip): boolean {
    let added = 0;
    for (const [index, record] of register.records.entries()) {
      const entries = this.store.get("registered", record.eid)?.entries ?? [];
      const owner = ownerOf(register, isMerged(register, sites[index]), source);
      if (record.ttl === 0 || entries.some((entry) => entry.owner === owner)) continue;
      if (entries.length >= MAX_REGISTRANTS) return false;
      added++;
    }
    return added === 0 || this.store.size("registered") + added <= this.options.maxRegistrations;
  }

  private apply(register: MapRegister, record: MappingRecord, merge: boolean, source: Ip): void {
    if (record.ttl === 0) {
      for (const merged of [false, true]) {
        this.store.remove("registered", record.eid, ownerOf(register, merged, source));
      }
      return;
    }
    const asked = register.flags & RegisterFlag.useTtl ? ttlMilliseconds(record.ttl) : undefined;
    this.store.put({
      origin: "registered",
      owner: ownerOf(register, merge, source),
      record,
      merge,
      proxy: (register.flags & RegisterFlag.proxyReply) !== 0,
      source,
      expires: this.context.clock.now() + (asked ?? this.options.timeout),
    });
  }

  /** To the source port, as RFC 9301 §5 says; §8.2 says 4342, which a NAT or lispers.net would miss. */
  private notify(register: MapRegister, signing: Signing, arrival: Arrival): void {
    if (!(register.flags & RegisterFlag.wantMapNotify)) return;
    const { network } = this.context;
    const records = this.options.notifyWith?.(register, arrival);
    if (!records) {
      writeAcknowledgement(network.begin(), register, signing);
      network.send(arrival.from, arrival.local);
      return;
    }
    for (const record of records) {
      writeSigned(network.begin(), { ...register, type: "map-notify", flags: 0, records: [record] }, signing);
      network.send(arrival.from, arrival.local);
    }
  }
}

function checksNonces({ sites }: Authorised): boolean {
  return !sites.every((site) => site.legacy);
}

function isMerged(register: MapRegister, site: Site | undefined): boolean {
  return (register.flags & RegisterFlag.merge) !== 0 || site?.membership === true;
}

/** Without an xTR-ID a registration replaces the last such one, unless it merges: then its address must do. */
function ownerOf(register: MapRegister, merge: boolean, source: Ip): string {
  return senderOf(register) || (merge ? formatIp(source) : "");
}
