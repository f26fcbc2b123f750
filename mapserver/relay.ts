import type { Directory, Target } from "../decent/directory.ts";
import type { Context } from "../host/context.ts";
import type { Alarm } from "../host/host.ts";
import type { Path } from "../peer/path.ts";
import { ownerWith } from "../store/owner.ts";
import { ipOf } from "../wire/address.ts";
import { type Signing, verify } from "../wire/auth.ts";
import { sameBytes } from "../wire/bytes.ts";
import { writeToGroup } from "../wire/data-header.ts";
import { writeEncapsulated } from "../wire/ecm.ts";
import type { Eid } from "../wire/eid.ts";
import { formatNonce } from "../wire/header.ts";
import {
  CONTROL_PORT,
  DATA_PORT,
  distinctIps,
  type Endpoint,
  formatIp,
  type Ip,
  includesIp,
  ipKey,
} from "../wire/ip.ts";
import type { MapNotify, MapRegister } from "../wire/map-register.ts";
import { sameRecord } from "../wire/record.ts";

const RETRY = 500;
const MAX_SENDS = 4;
/** How long the xTR's Map-Notify waits for the slowest Map-Server, once every record is held somewhere. */
const GRACE = 200;
/** By then the xTR has sent the same again. */
const MAX_BACKLOG = 60_000;
const MAX_QUEUED = 65_536;
const [IPV4_SIZE, IPV6_SIZE] = [4, 16];

interface Parcel {
  readonly register: MapRegister;
  readonly signing: Signing;
  readonly source: Ip;
  /** Where its xTR has been acknowledged already, it is kept until then, though the one before it fails. */
  readonly staleAt?: number;
  /** One Map-Server has it, or has been given up on. */
  readonly settled: (server: string, confirmed: boolean) => void;
}

/** One xTR's Map-Registers for one Map-Server. They go one at a time, since one overtaken would be a replay. */
interface Lane {
  readonly key: string;
  readonly target: Target;
  readonly parcels: Parcel[];
  readonly alarm: Alarm;
  sends: number;
  /** That of the last try. */
  path?: Path | undefined;
}

function awaitKey(message: MapRegister | MapNotify, server: Ip): string {
  return `${formatNonce(message.nonce)} ${ownerWith(message.identity).key} ${ipKey(server)}`;
}

/**
 * Passes the Map-Registers of a router that knows nothing of LISP-Decent to the other Map-Servers
 * (RFC 9962 §4.1). They go unaltered, so that each Map-Server checks the MAC and the nonce itself,
 * and encapsulated, so that none passes them on again.
 */
export class Relay {
  private readonly lanes = new Map<string, Lane>();
  /** The lanes whose first Map-Register awaits a Map-Notify, by its nonce and the server. */
  private readonly awaiting = new Map<string, Set<Lane>>();
  /** What `apartFrom` has given. A push group has one list of targets until its members change. */
  private readonly apart = new WeakMap<readonly Target[], Map<number, readonly Ip[]>>();
  private queued = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    private readonly directory: Pick<Directory, "mapServersFor" | "joinsFamilies">,
  ) {}

  /** Whether this node is one of the EID's Map-Servers. */
  holds(eid: Eid): boolean {
    return this.directory.mapServersFor(eid).some((target) => this.isSelf(target));
  }

  /** Calls `done` once every record is registered somewhere, and never if one is not; and `missed` where a Map-Server does not get it. */
  pass(register: MapRegister, signing: Signing, from: Endpoint, done: () => void, missed: () => void): void {
    const { clock, drops } = this.context;
    const targets = register.records.map(({ eid }) =>
      this.directory.mapServersFor(eid).filter(({ multicast }) => !multicast),
    );
    const others = new Map(
      targets
        .flat()
        .filter((target) => !this.isSelf(target))
        .map((target) => [ipKey(target.address), target]),
    );
    const waiting = new Set(others.keys());
    let unheld = targets.filter((servers) => !servers.some((target) => this.isSelf(target)));
    if (unheld.some((servers) => servers.length === 0)) {
      drops.count(
        "no-route",
        from,
        () => "a Map-Register has an EID with no known Map-Server; see `show sets`",
      );
    } else if (this.queued + others.size > MAX_QUEUED) {
      drops.count("table-full", from, () => "too many Map-Registers wait to be passed on");
      missed();
    } else {
      let answered = false;
      const graceEnds = clock.now() + GRACE;
      const alarm = clock.alarm(() => {
        answered = true;
        done();
      });
      const settled = (server: string, confirmed: boolean): void => {
        waiting.delete(server);
        if (confirmed)
          unheld = unheld.filter((servers) => !servers.some(({ address }) => ipKey(address) === server));
        else if (server) missed();
        if (unheld.length === 0 && !answered) alarm.by(waiting.size === 0 ? 0 : graceEnds);
      };
      settled("", false);
      for (const target of others.values())
        this.enqueue(target, { register, signing, source: from.ip, settled });
    }
  }

  /**
   * A router of this program registers with every Map-Server itself, but cannot reach one in an address
   * family that it lacks. Its locators show which families it has. Returns whether there is such a server.
   */
  passAcrossFamilies(register: MapRegister, signing: Signing, source: Ip): boolean {
    const { network, peers } = this.context;
    if (network.rlocs.every((rloc) => rloc.length === source.length) || includesIp(network.rlocs, source))
      return false;
    const locators = register.records.flatMap((record) => record.locators);
    const sizes = new Set([
      ...peers.addressesOf(source).map((ip) => ip.length),
      ...locators.map(({ address }) => ipOf(address)?.length),
    ]);
    if (sizes.has(IPV4_SIZE) && sizes.has(IPV6_SIZE)) return false;
    const lists = new Set(register.records.map(({ eid }) => this.directory.mapServersFor(eid)));
    const apart = [...lists].flatMap((targets) => this.apartFrom(source.length, targets));
    const staleAt = this.context.clock.now() + MAX_BACKLOG;
    // In an ECM, since a member would take a packet to the group for the sender's own.
    for (const address of distinctIps(apart))
      if (this.queued < MAX_QUEUED / 2)
        this.enqueue({ address }, { register, signing, source, staleAt, settled: () => undefined });
    return apart.length > 0;
  }

  /** Where this node is one of `targets`, those that have no address of this size. */
  private apartFrom(size: number, targets: readonly Target[]): readonly Ip[] {
    const bySize = this.apart.get(targets) ?? new Map<number, readonly Ip[]>();
    const isApart = (target: Target): boolean =>
      !target.multicast &&
      !this.isSelf(target) &&
      this.context.peers.addressesOf(target.address).every((ip) => ip.length !== size);
    const isMine = (): boolean =>
      targets.some((target) => this.isSelf(target)) && this.directory.joinsFamilies?.() !== false;
    const found = bySize.get(size) ?? (isMine() ? targets.filter(isApart).map(({ address }) => address) : []);
    this.apart.set(targets, bySize.set(size, found));
    return found;
  }

  /** Returns whether the Map-Notify confirms something that was passed on. */
  onMapNotify(notify: MapNotify, from: Endpoint): boolean {
    if (this.awaiting.size === 0) return false;
    const { peers } = this.context;
    const lanes = peers
      .addressesOf(from.ip)
      .flatMap((ip) => [...(this.awaiting.get(awaitKey(notify, ip)) ?? [])]);
    const lane = lanes.find(({ parcels: [first] }) => {
      const [sent, echoed] = [first?.register.records[0], notify.records[0]];
      const sameMessage =
        sent && echoed && sameRecord(sent, echoed) && notify.algorithm === first?.signing.algorithm;
      return sameMessage && verify(notify, first.signing.key);
    });
    if (lane?.path && sameBytes(lane.path.to, from.ip)) peers.answered(lane.path);
    if (lane) this.settle(lane, 1, true);
    return lane !== undefined;
  }

  private isSelf({ address }: Target): boolean {
    return includesIp(this.context.network.rlocs, address);
  }

  private enqueue(target: Target, parcel: Parcel): void {
    const key = `${ownerWith(parcel.register.identity).key || formatIp(parcel.source)} ${parcel.signing.key.fingerprint} ${ipKey(target.address)}`;
    const ring = (): void => (lane.sends < MAX_SENDS ? this.send(lane) : this.giveUp(lane));
    const lane: Lane = this.lanes.get(key) ?? {
      key,
      target,
      parcels: [],
      sends: 0,
      alarm: this.context.clock.alarm(ring),
    };
    this.lanes.set(key, lane);
    this.queued++;
    if (lane.parcels.push(parcel) === 1) this.send(lane);
  }

  private giveUp(lane: Lane): void {
    const now = this.context.clock.now();
    const kept = lane.parcels.findIndex(({ staleAt = 0 }, index) => index > 0 && staleAt > now);
    this.settle(lane, kept < 0 ? lane.parcels.length : kept, false);
  }

  private settle(lane: Lane, count: number, confirmed: boolean): void {
    const { address } = lane.target;
    const key = lane.parcels[0] ? awaitKey(lane.parcels[0].register, address) : "";
    if (this.awaiting.get(key)?.delete(lane) && this.awaiting.get(key)?.size === 0) this.awaiting.delete(key);
    if (!confirmed) {
      const peer = { ip: address, port: CONTROL_PORT };
      this.context.drops.count(
        "no-route",
        peer,
        () => "a Map-Server did not confirm a Map-Register that was passed on to it",
      );
    }
    this.queued -= count;
    lane.sends = 0;
    lane.alarm.cancel();
    for (const parcel of lane.parcels.splice(0, count)) parcel.settled(ipKey(lane.target.address), confirmed);
    if (lane.parcels.length > 0) this.send(lane);
    else this.lanes.delete(lane.key);
  }

  /** The inner source is the xTR's address. Where the group's family cannot hold that, an ECM does. */
  private send(lane: Lane): void {
    const { clock, network, peers } = this.context;
    const [parcel] = lane.parcels;
    if (!parcel) return;
    if (lane.sends++ > 0 && lane.path) peers.unanswered(lane.path);
    lane.path = peers.pathTo([lane.target.address]);
    lane.alarm.by(clock.now() + RETRY);
    const { address, group } = lane.target;
    const { source, register } = parcel;
    const key = awaitKey(register, address);
    this.awaiting.set(key, (this.awaiting.get(key) ?? new Set<Lane>()).add(lane));
    const writer = network.begin();
    const write = (): void => writer.bytes(register.bytes);
    const toGroup = group?.length === source.length;
    if (toGroup) writeToGroup(writer, [source], group, write);
    else {
      const destination = address.length === source.length ? address : new Uint8Array(source.length);
      writeEncapsulated(writer, { ip: source, port: CONTROL_PORT }, destination, write);
    }
    network.send({ ip: lane.path?.to ?? address, port: toGroup ? DATA_PORT : CONTROL_PORT }, lane.path?.from);
  }
}
