/**
 * The Map-Server takes Map-Registers into the store (RFC 9301 §8.2). Map-Requests are answered from there by
 * resolver/map-resolver.ts. A Map-Register passes through these steps:
 *
 *   1. node/dispatcher.ts decodes it and calls `authorise`. authorise.ts finds the site of each record
 *      (sites.ts) and checks the MAC.
 *   2. `accept` checks the limits (limits.ts) and that the nonce has risen (replay-guard.ts). overtaken.ts
 *      allows for Map-Registers that were sent together and arrive out of order.
 *   3. If the EID has moved, moves.ts tells the ETR that had it before.
 *   4. Each record goes into store/store.ts; with SCSP, by way of scsp/scsp-server.ts. The store's watchers,
 *      such as pubsub/publisher.ts, hear of the change.
 *   5. If the xTR does not register with every Map-Server itself, relay.ts passes the message to the others.
 *   6. The Map-Notify is sent once the nonce is on disk and every record is registered somewhere.
 *
 * A registration that an SCSP neighbour sends is checked by `admitFromScsp` instead.
 */

import type { Context, Timing } from "../host/context.ts";
import type { Refusal } from "../host/drop-reasons.ts";
import { type Entry, sameXtr } from "../store/mapping.ts";
import { asRegistered } from "../store/merge.ts";
import type { Owner } from "../store/owner.ts";
import { NO_OWNER, ownerAt, ownerWith, sameOwner } from "../store/owner.ts";
import type { MappingStore } from "../store/store.ts";
import type { Signing } from "../wire/auth.ts";
import { sameBytes } from "../wire/bytes.ts";
import { eidKey } from "../wire/eid.ts";
import { formatNonce } from "../wire/header.ts";
import { type Endpoint, type Ip, includesIp } from "../wire/ip.ts";
import { type MapRegister, RegisterFlag, writeAcknowledgement, writeSigned } from "../wire/map-register.ts";
import { claimedSince, withoutClaimAge } from "../wire/map-version.ts";
import { type MappingRecord, sameRecord, sharesLocator, ttlMilliseconds } from "../wire/record.ts";
import { hasDecentSiteId, registersEverywhere } from "../wire/site-id.ts";
import { type Authorised, authorise, authoriseFromScsp } from "./authorise.ts";
import type { Duplicates } from "./duplicates.ts";
import type { Gaps } from "./gaps.ts";
import { type Claim, excessOf, type RegistrationLimits } from "./limits.ts";
import type { MoveNotices } from "./moves.ts";
import { Overtaken } from "./overtaken.ts";
import type { Relay } from "./relay.ts";
import type { ReplayGuard } from "./replay-guard.ts";
import type { Stamped } from "./scsp/body.ts";
import type { ScspServer } from "./scsp/scsp-server.ts";
import type { Site, Sites } from "./sites.ts";

export interface MapServerParts {
  readonly store: MappingStore;
  readonly sites: Sites;
  readonly replays: ReplayGuard;
  readonly duplicates: Duplicates;
  readonly moves: MoveNotices;
  readonly gaps: Pick<Gaps, "heard">;
  /** Absent where this node is the only Map-Server. */
  readonly relay: Relay | undefined;
  /** Absent without SCSP. */
  readonly scsp: ScspServer | undefined;
  readonly timing: Timing;
  readonly limits: () => RegistrationLimits;
  /**
   * For a Map-Register that joins a push group, the records that list the members. Each is sent in a
   * Map-Notify of its own, in place of the usual acknowledgement.
   */
  readonly memberListFor: (register: MapRegister, from: Ip) => readonly MappingRecord[] | undefined;
}

export interface Arrival {
  /** Where its Map-Notify goes. */
  readonly from: Endpoint;
  /** The address that it was sent to. */
  readonly local: Ip;
  /** Straight from its xTR, sent to the group by its xTR, or passed on by another node. */
  readonly way: "direct" | "group" | "relayed";
  /** The xTR's address. */
  readonly source: Ip;
}

export class MapServer {
  private readonly overtaken: Overtaken;
  private lastOwner = NO_OWNER;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "drops">,
    private readonly parts: MapServerParts,
  ) {
    this.overtaken = new Overtaken(context.clock);
  }

  authorise(register: MapRegister): Authorised | Refusal {
    return authorise(register, this.parts.sites);
  }

  /** Applies all of an authorised Map-Register that belongs here, or none of it. */
  accept(register: MapRegister, { signing, sites }: Authorised, arrival: Arrival): void {
    const { relay, replays, duplicates, gaps } = this.parts;
    const isOutsideXtr =
      arrival.way !== "group" &&
      !registersEverywhere(register.identity) &&
      !sites.some((site) => site.membership);
    // Without an xTR-ID, its address is all that tells one router from another.
    const owner = register.identity ? ownerWith(register.identity) : this.ownerAt(arrival.source);
    const all = this.claimsOf(register, owner, sites, arrival);
    const held =
      relay && (isOutsideXtr || arrival.way === "relayed")
        ? all.filter(({ entry }) => relay.holds(entry.record.eid))
        : all;
    if (held.length === 0 && arrival.way === "relayed") {
      const detail = (): string => "a Map-Register was passed on to the wrong set; compare the settings";
      this.context.drops.count("no-route", arrival.from, detail);
      return;
    }
    const replayProtected = !sites.every((site) => site.legacy);
    const freshEids = replayProtected ? this.freshEidsIn(register, signing, arrival) : undefined;
    const isPartlyFresh = freshEids !== undefined && freshEids.size < register.records.length;
    const claims = isPartlyFresh ? held.filter(({ entry }) => freshEids.has(eidKey(entry.record.eid))) : held;
    const verdict = this.refusalOf(register, signing, claims, replayProtected);
    const refusal = verdict?.reason === "replay" && freshEids ? undefined : verdict;
    const notify = (): void => this.notify(register, signing, arrival);
    if (refusal?.reason === "replay" && this.isSecondCopy(claims, arrival)) notify();
    else if (refusal) {
      if (refusal.reason === "replay" && register.identity)
        duplicates.refused(owner, register, arrival.source);
      this.context.drops.count(refusal.reason, arrival.from, refusal.detail);
    } else {
      if (register.identity) duplicates.accepted(owner, arrival.source);
      for (const claim of claims) this.apply(register, claim, signing, replayProtected, arrival);
      if (!includesIp(this.context.network.rlocs, arrival.source)) gaps.heard(owner);
      const isFirstHand =
        !isOutsideXtr && arrival.way !== "relayed" && !sites.some((site) => site.membership);
      // That server may first get a later nonce of this xTR by SCSP, and would then refuse the relayed copy
      // as a replay. So these records are sent by SCSP too.
      if (isFirstHand && relay?.passAcrossFamilies(register, signing, arrival.source))
        this.floodByScsp(register, claims);
      const passOn = relay && isOutsideXtr && arrival.way === "direct";
      let stepsLeft = passOn ? 2 : 1;
      const stepDone = (): unknown => --stepsLeft === 0 && notify();
      if (passOn)
        relay.pass(register, signing, arrival.from, stepDone, () => this.floodByScsp(register, claims));
      // What is acknowledged must stay unreplayable after a crash, so the nonce reaches the disk first.
      if (replayProtected) replays.save(stepDone);
      else stepDone();
    }
  }

  /**
   * Checks a registration that has come by SCSP against this node's own sites and limits. If they allow it,
   * records its nonce, announces any move and returns the name of its site. The caller then stores it.
   */
  admitFromScsp(entry: Stamped, from: Endpoint): string | undefined {
    const { store, sites, relay, replays, moves, limits } = this.parts;
    const { record, owner, stamp } = entry;
    const refuse = ({ reason, detail }: Refusal): undefined =>
      void this.context.drops.count(reason, from, detail);
    const verdict = authoriseFromScsp(record.eid, stamp, sites);
    if ("reason" in verdict) return refuse(verdict);
    const excess = excessOf([{ entry, site: verdict.site }], store, limits());
    if (excess) return refuse(excess);
    // The neighbour takes this node for one of the EID's Map-Servers, because their DNS answers differ for
    // now.
    if (relay && !relay.holds(record.eid)) return undefined;
    const { site, key } = verdict;
    this.parts.gaps.heard(NO_OWNER);
    if (stamp.replayProtected) replays.raise(owner.identity ? owner : NO_OWNER, key, stamp.nonce);
    const mapping = record.ttl === 0 ? undefined : store.get("registered", record.eid);
    // It is no move if it was registered before the other xTRs' entries and has only arrived after them.
    if (mapping?.entries.every((held) => (held.stamp?.time ?? 0) <= stamp.time))
      moves.announce(entry, mapping, site, site.signing);
    return site.name;
  }

  /**
   * Reuses the last owner, since formatting an IPv6 address is slow and one router's Map-Registers tend to
   * arrive one after another.
   */
  private ownerAt(ip: Ip): Owner {
    const last = this.lastOwner.address;
    if (!last || !sameBytes(last, ip)) this.lastOwner = ownerAt(ip);
    return this.lastOwner;
  }

  /** Has SCSP flood these records, because another Map-Server may not get the Map-Register itself. */
  private floodByScsp(register: MapRegister, claims: readonly Claim[]): void {
    for (const { entry } of claims)
      for (const owner of register.identity ? [entry.owner] : [entry.owner, NO_OWNER])
        this.parts.scsp?.missed({ eid: entry.record.eid, owner });
  }

  private claimsOf(
    register: MapRegister,
    owner: Owner,
    sites: readonly Site[],
    { source, way }: Arrival,
  ): Claim[] {
    const { flags, records } = register;
    const now = this.context.clock.now();
    const proxy = (flags & RegisterFlag.proxyReply) !== 0;
    const secKeyId = flags & RegisterFlag.security ? register.keyId : undefined;
    const direct = way === "direct" || includesIp(this.context.network.rlocs, source);
    const claims: Claim[] = [];
    for (const [index, sent] of records.entries()) {
      const site = sites[index];
      const merge = (flags & RegisterFlag.merge) !== 0 || site?.membership === true;
      const lifetime =
        (flags & RegisterFlag.useTtl ? ttlMilliseconds(sent.ttl) : undefined) ?? this.parts.timing.timeout;
      const dated = !merge && hasDecentSiteId(register.identity);
      const record = asRegistered(dated ? withoutClaimAge(sent) : sent);
      const since = dated ? claimedSince(sent, now, this.held({ record, owner })?.since) : undefined;
      const entry = {
        origin: "registered",
        owner,
        record,
        merge,
        proxy,
        secKeyId,
        site: site?.name,
        source,
        direct,
        since,
        expires: now + lifetime,
      } as const;
      if (site) claims.push({ entry, site });
    }
    return claims;
  }

  private refusalOf(
    register: MapRegister,
    signing: Signing,
    claims: readonly Claim[],
    replayProtected: boolean,
  ): Refusal | undefined {
    const excess = excessOf(claims, this.parts.store, this.parts.limits());
    if (excess) return excess;
    const verdict = replayProtected ? this.parts.replays.admit(register, signing) : "fresh";
    if (verdict === "fresh") return undefined;
    const detail = (): string =>
      verdict === "table-full"
        ? "too many xTRs have registered within a day"
        : `a Map-Register's nonce ${formatNonce(register.nonce)} does not rise: it is late, replayed, ` +
          "or from a router that needs legacy: true on its site";
    return { reason: verdict, detail };
  }

  /**
   * The keys of the message's EIDs for which no Map-Register with this nonce or a later one has come.
   * Undefined if there are none, or unless the sender runs this program and its MAC covers the whole message.
   */
  private freshEidsIn(
    register: MapRegister,
    { key, coverage }: Signing,
    { way }: Arrival,
  ): ReadonlySet<string> | undefined {
    if (!hasDecentSiteId(register.identity) || coverage !== "whole") return undefined;
    const sender = ownerWith(register.identity);
    const last = this.parts.replays.lastOf(sender, [key])?.nonce;
    const keys = this.overtaken.admit(`${key.fingerprint} ${sender.key}`, register, last, way === "relayed");
    return keys.size > 0 ? keys : undefined;
  }

  private held({ record, owner }: Pick<Entry, "record" | "owner">): Entry | undefined {
    return this.parts.store
      .get("registered", record.eid)
      ?.entries.find((entry) => sameOwner(entry.owner, owner));
  }

  /**
   * Whether a Map-Register that looks like a replay is a legitimate second copy. An xTR with two Map-Servers
   * reaches each twice, directly and through the other. A relaying server also sends again if it misses the
   * Map-Notify. Such a copy changes nothing, but is acknowledged if the store already has all that it says.
   */
  private isSecondCopy(claims: readonly Claim[], { way, source }: Arrival): boolean {
    const pairs = claims.map(({ entry }) => ({ entry, held: this.held(entry) }));
    const holds = pairs.every(({ entry, held }) =>
      held ? sameRecord(held.record, entry.record) : entry.record.ttl === 0,
    );
    if (!holds || way !== "direct") return holds && way === "relayed";
    const first = pairs.flatMap(({ held }) =>
      held?.source && !held.direct && sameBytes(held.source, source) ? [held] : [],
    );
    if (first.length === 0 || first.length < pairs.length || !(this.parts.relay ?? this.parts.scsp))
      return false;
    // Once only: a third copy is a replay.
    for (const held of first) this.parts.store.put({ ...held, direct: true });
    return true;
  }

  private apply(
    register: MapRegister,
    { entry, site }: Claim,
    signing: Signing,
    replayProtected: boolean,
    { way }: Arrival,
  ): void {
    const { store, moves } = this.parts;
    // A router counts as a member only once its own Map-Register has come, so SCSP does not copy membership.
    const scsp = site.membership ? undefined : this.parts.scsp;
    const signature = { keyId: signing.key.id, replayProtected, nonce: register.nonce };
    const { eid, ttl } = entry.record;
    if (ttl === 0) {
      for (const owner of this.withdrawnBy(entry)) {
        if (scsp) scsp.register({ ...entry, owner }, signature, way === "relayed");
        else store.remove("registered", eid, owner);
      }
      return;
    }
    const mapping = store.get("registered", eid);
    if (mapping) moves.announce(entry, mapping, site, signing);
    if (scsp) scsp.register(entry, signature, way === "relayed");
    else store.put(entry);
  }

  /**
   * The owners whose registrations a withdrawal ends. A router without an xTR-ID may send it from another
   * address, and is then known by its locators. `NO_OWNER` is how an SCSP neighbour of version 0.1.0
   * stores such a router.
   */
  private withdrawnBy(withdrawal: Entry): Owner[] {
    const { owner, record } = withdrawal;
    if (owner.identity) return [owner];
    const held =
      this.parts.store.get("registered", record.eid)?.entries.filter((entry) => !entry.owner.identity) ?? [];
    const own = held.filter(
      (entry) => sameOwner(entry.owner, owner) || sameXtr(entry, { ...withdrawal, owner: NO_OWNER }),
    );
    const ended =
      own.length > 0 ? own : held.filter((entry) => !entry.merge && sharesLocator(entry.record, record));
    return [owner, ...ended.map((entry) => entry.owner).filter((each) => !sameOwner(each, owner))];
  }

  /** To the source port, as RFC 9301 §5 says; §8.2 says 4342, which a NAT or lispers.net would miss. */
  private notify(register: MapRegister, signing: Signing, arrival: Arrival): void {
    if (!(register.flags & RegisterFlag.wantMapNotify) && arrival.way !== "relayed") return;
    const { network } = this.context;
    const records =
      arrival.way === "direct" ? this.parts.memberListFor(register, arrival.from.ip) : undefined;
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
