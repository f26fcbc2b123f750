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
/**
 * How long the xTR's Map-Notify waits for the slowest Map-Server, once every record is registered somewhere.
 */
const GRACE = 200;
/** How long a Map-Register may stay queued. By then the xTR has sent the same records again. */
const MAX_BACKLOG = 60_000;
const MAX_QUEUED = 65_536;
const [IPV4_SIZE, IPV6_SIZE] = [4, 16];

interface RelayedRegister {
  readonly register: MapRegister;
  readonly signing: Signing;
  readonly source: Ip;
  /**
   * Set if the xTR has been acknowledged already, and so will not retransmit. Until this time the message
   * stays queued even if the one before it fails.
   */
  readonly staleAt?: number;
  /** Called when one Map-Server has confirmed the message, or has been given up on. */
  readonly settled: (server: string, confirmed: boolean) => void;
}

/**
 * One xTR's Map-Registers for one Map-Server. They are sent one at a time, since the server would take one
 * that arrived after a later one for a replay.
 */
interface RelayQueue {
  readonly key: string;
  readonly target: Target;
  readonly registers: RelayedRegister[];
  readonly alarm: Alarm;
  sends: number;
  /** The path of the last try. */
  path?: Path | undefined;
}

function awaitKey(message: MapRegister | MapNotify, server: Ip): string {
  return `${formatNonce(message.nonce)} ${ownerWith(message.identity).key} ${ipKey(server)}`;
}

/**
 * Passes the Map-Registers of a router that knows nothing of LISP-Decent to the other Map-Servers
 * (RFC 9962 §4.1). They go unaltered, so that each Map-Server checks the MAC and the nonce itself,
 * and encapsulated, so that none passes them on again. It also passes on a LISP-Decent router's
 * Map-Registers, to the servers in the other address family.
 */
export class Relay {
  private readonly queues = new Map<string, RelayQueue>();
  /** The queues whose first Map-Register awaits a Map-Notify, by its nonce, its xTR and the server. */
  private readonly awaiting = new Map<string, Set<RelayQueue>>();
  /**
   * Caches the results of `serversOutsideFamily`. A push group has one list of targets until its members
   * change.
   */
  private readonly outsideFamily = new WeakMap<readonly Target[], Map<number, readonly Ip[]>>();
  private queued = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    private readonly directory: Pick<Directory, "mapServersFor" | "relaysBetweenFamilies">,
  ) {}

  /** Whether this node is one of the EID's Map-Servers. */
  holds(eid: Eid): boolean {
    return this.directory.mapServersFor(eid).some((target) => this.isSelf(target));
  }

  /**
   * Relays a Map-Register to the other Map-Servers of its EIDs. Calls `done` once every record is registered
   * somewhere, and never if one is not. Calls `missed` if a Map-Server does not get it.
   */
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
    let unregistered = targets.filter((servers) => !servers.some((target) => this.isSelf(target)));
    if (unregistered.some((servers) => servers.length === 0)) {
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
          unregistered = unregistered.filter(
            (servers) => !servers.some(({ address }) => ipKey(address) === server),
          );
        else if (server) missed();
        if (unregistered.length === 0 && !answered) alarm.by(waiting.size === 0 ? 0 : graceEnds);
      };
      settled("", false);
      for (const target of others.values())
        this.enqueue(target, { register, signing, source: from.ip, settled });
    }
  }

  /**
   * A router that runs this program registers with every Map-Server itself, but cannot reach one in an
   * address family that it lacks. Its locators show which families it has. This relays its Map-Register to
   * such servers, and returns whether there are any.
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
    const unreachable = [...lists].flatMap((targets) => this.serversOutsideFamily(source.length, targets));
    const staleAt = this.context.clock.now() + MAX_BACKLOG;
    // It goes in an ECM, since a member would assume that a packet to the group came from the xTR itself.
    for (const address of distinctIps(unreachable))
      if (this.queued < MAX_QUEUED / 2)
        this.enqueue({ address }, { register, signing, source, staleAt, settled: () => undefined });
    return unreachable.length > 0;
  }

  /**
   * The `targets` that have no address of `size` bytes. Empty unless this node is one of `targets`, and is
   * one that relays between the address families.
   */
  private serversOutsideFamily(size: number, targets: readonly Target[]): readonly Ip[] {
    const bySize = this.outsideFamily.get(targets) ?? new Map<number, readonly Ip[]>();
    const lacksFamily = (target: Target): boolean =>
      !target.multicast &&
      !this.isSelf(target) &&
      this.context.peers.addressesOf(target.address).every((ip) => ip.length !== size);
    const relaysForThem = (): boolean =>
      targets.some((target) => this.isSelf(target)) && this.directory.relaysBetweenFamilies?.() !== false;
    const found =
      bySize.get(size) ?? (relaysForThem() ? targets.filter(lacksFamily).map(({ address }) => address) : []);
    this.outsideFamily.set(targets, bySize.set(size, found));
    return found;
  }

  /** Returns whether the Map-Notify confirms something that was passed on. */
  onMapNotify(notify: MapNotify, from: Endpoint): boolean {
    if (this.awaiting.size === 0) return false;
    const { peers } = this.context;
    const queues = peers
      .addressesOf(from.ip)
      .flatMap((ip) => [...(this.awaiting.get(awaitKey(notify, ip)) ?? [])]);
    const queue = queues.find(({ registers: [first] }) => {
      const [sent, echoed] = [first?.register.records[0], notify.records[0]];
      const sameMessage =
        sent && echoed && sameRecord(sent, echoed) && notify.algorithm === first?.signing.algorithm;
      return sameMessage && verify(notify, first.signing.key);
    });
    if (queue?.path && sameBytes(queue.path.to, from.ip)) peers.answered(queue.path);
    if (queue) this.settle(queue, 1, true);
    return queue !== undefined;
  }

  private isSelf({ address }: Target): boolean {
    return includesIp(this.context.network.rlocs, address);
  }

  private enqueue(target: Target, relayed: RelayedRegister): void {
    const key = `${ownerWith(relayed.register.identity).key || formatIp(relayed.source)} ${relayed.signing.key.fingerprint} ${ipKey(target.address)}`;
    const onTimeout = (): void => (queue.sends < MAX_SENDS ? this.send(queue) : this.giveUp(queue));
    const queue: RelayQueue = this.queues.get(key) ?? {
      key,
      target,
      registers: [],
      sends: 0,
      alarm: this.context.clock.alarm(onTimeout),
    };
    this.queues.set(key, queue);
    this.queued++;
    if (queue.registers.push(relayed) === 1) this.send(queue);
  }

  private giveUp(queue: RelayQueue): void {
    const now = this.context.clock.now();
    const kept = queue.registers.findIndex(({ staleAt = 0 }, index) => index > 0 && staleAt > now);
    this.settle(queue, kept < 0 ? queue.registers.length : kept, false);
  }

  private settle(queue: RelayQueue, count: number, confirmed: boolean): void {
    const { address } = queue.target;
    const key = queue.registers[0] ? awaitKey(queue.registers[0].register, address) : "";
    if (this.awaiting.get(key)?.delete(queue) && this.awaiting.get(key)?.size === 0)
      this.awaiting.delete(key);
    if (!confirmed) {
      const peer = { ip: address, port: CONTROL_PORT };
      this.context.drops.count(
        "no-route",
        peer,
        () => "a Map-Server did not confirm a Map-Register that was passed on to it",
      );
    }
    this.queued -= count;
    queue.sends = 0;
    queue.alarm.cancel();
    for (const relayed of queue.registers.splice(0, count))
      relayed.settled(ipKey(queue.target.address), confirmed);
    if (queue.registers.length > 0) this.send(queue);
    else this.queues.delete(queue.key);
  }

  /**
   * Sends the queue's first Map-Register, with the xTR's address as the inner source. In a push group it goes
   * as a data packet to the group's address. Otherwise, or if the group's address is in another family than
   * the xTR's, it goes in an ECM.
   */
  private send(queue: RelayQueue): void {
    const { clock, network, peers } = this.context;
    const [relayed] = queue.registers;
    if (!relayed) return;
    if (queue.sends++ > 0 && queue.path) peers.unanswered(queue.path);
    queue.path = peers.pathTo([queue.target.address]);
    queue.alarm.by(clock.now() + RETRY);
    const { address, group } = queue.target;
    const { source, register } = relayed;
    const key = awaitKey(register, address);
    this.awaiting.set(key, (this.awaiting.get(key) ?? new Set<RelayQueue>()).add(queue));
    const writer = network.begin();
    const write = (): void => writer.bytes(register.bytes);
    const toGroup = group?.length === source.length;
    if (toGroup) writeToGroup(writer, [source], group, write);
    else {
      const destination = address.length === source.length ? address : new Uint8Array(source.length);
      writeEncapsulated(writer, { ip: source, port: CONTROL_PORT }, destination, write);
    }
    network.send(
      { ip: queue.path?.to ?? address, port: toGroup ? DATA_PORT : CONTROL_PORT },
      queue.path?.from,
    );
  }
}
