import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import { type Reader, WireError } from "../../wire/bytes.ts";
import { formatIp, type Ip } from "../../wire/ip.ts";
import { type Cache, groupOf, type Link, type Outcome, SERVER_GROUPS } from "./link.ts";
import { type Content, type Extension, type Hello, type Packet, type Summary, TypeCode } from "./packet.ts";
import { Scan } from "./scan.ts";
import { CA_STATES, type CaState, type GroupOwner, ServerGroup } from "./server-group.ts";
import { NO_TOKEN, Session, type SessionExtension, sameToken, type Token } from "./session.ts";

const HELLO_INTERVAL = 1;
const DEAD_FACTOR = 8;
/** After this long without a Hello, each further one is sent on the next path. */
export const SILENCE = 1500;
/** The shortest time between Hellos that are sent at once in answer to a Hello from outside the session. */
const ANSWER_PAUSE = 20;
/** How long an alignment may hold negative replies back. */
const MAX_HOLD = 60_000;

export interface NeighbourView {
  readonly peer: string;
  /** RFC 2334 Figure 1. UDP has no connection to lose, so it is never Down. */
  readonly hello: "waiting" | "unidirectional" | "bidirectional";
  /** Of the server group that is furthest behind. */
  readonly alignment: CaState;
  /** How many of the server groups are aligned, as in "7/32". */
  readonly progress: string;
  readonly compared: number;
  readonly wanted: number;
  readonly queued: number;
  readonly received: number;
  readonly problem: string | undefined;
}

export interface LocalServer {
  readonly context: Pick<Context, "clock" | "random" | "log">;
  readonly id: string;
  readonly family: number;
  readonly cache: Cache;
  room(address: Ip): number;
  /** The neighbour has fallen silent on the path in use. */
  changePath(address: Ip): void;
  send(address: Ip, content: Content, receivers: readonly string[], extension: Extension): void;
  isShared(key: string, address: Ip): boolean;
  take(summary: Summary, body: Reader, from: Ip): Outcome;
  flood(summary: Summary, hops: number, full: boolean, except: Neighbour): void;
}

/**
 * A directly connected server. One Hello state machine (RFC 2334 §2.1) serves its whole family of server
 * groups.
 */
export class Neighbour {
  /** Why its packets are refused, or the session last broke. */
  problem: string | undefined;
  /** Whether a session with it has ever reached Aligned. */
  hasAligned = false;
  private readonly session: Session;
  private groups: ServerGroup[] = [];
  private id = "";
  private heard: { readonly id: string; readonly token: Token; readonly until: number } | undefined;
  private answered = Number.NEGATIVE_INFINITY;
  private helloAt: number;
  private holdUntil: number | undefined;
  private lastSession = 0;
  private received = 0;
  private readonly helloAlarm: Alarm;
  private readonly deadAlarm: Alarm;

  constructor(
    private readonly local: LocalServer,
    readonly address: Ip,
  ) {
    const { clock, random } = local.context;
    this.session = new Session(random);
    this.helloAt = clock.now();
    this.deadAlarm = clock.alarm(() => this.restart("its Hellos have stopped"));
    this.helloAlarm = clock.alarm(() => {
      this.helloAlarm.by(clock.now() + HELLO_INTERVAL * 1000);
      if (clock.now() - this.helloAt > SILENCE) local.changePath(address);
      this.sendHello(this.session.peer ? { id: this.id, token: this.session.peer } : this.recentlyHeard());
    });
    this.helloAlarm.by(0);
  }

  /**
   * Whether it may be about to send registrations that this node lacks. This lasts at most MAX_HOLD, even if
   * the session keeps breaking and starting again.
   */
  get isAligning(): boolean {
    return (
      this.holdUntil !== undefined &&
      this.groups.length > 0 &&
      this.local.context.clock.now() < this.holdUntil
    );
  }

  get isUp(): boolean {
    return this.session.peer !== undefined;
  }

  /**
   * `packet` has been authenticated. Returns false if it was ignored, as a replay or as part of an ended
   * session.
   */
  receive(packet: Packet, proof: SessionExtension): boolean {
    if (packet.hello) return this.onHello(packet, packet.hello, proof);
    const [receiver = ""] = packet.receivers;
    const toAll = packet.type === TypeCode.csuRequest && /^\xff+$/.test(receiver);
    if ((receiver !== this.local.id && !toAll) || !this.session.admit(proof)) return false;
    const group = packet.serverGroup % SERVER_GROUPS;
    try {
      if (packet.records.some(({ key }) => groupOf(key) !== group))
        throw new WireError("malformed", "a record is in the wrong server group");
      this.groups[group]?.receive(packet, proof.counter);
    } catch (error) {
      if (error instanceof WireError) this.restart(`it sent something malformed: ${error.message}`);
      throw error;
    }
    return true;
  }

  offer(summary: Summary, hops: number, full: boolean): void {
    const { key } = summary;
    if (this.groups.length > 0 && this.local.isShared(key, this.address))
      this.groups[groupOf(key)]?.offer(summary, { key, hops, full });
  }

  /** Ends the session. The next Hellos begin another, and with it a whole alignment. */
  restart(problem?: string): void {
    if (!this.session.peer) return;
    if (problem)
      this.local.context.log.warn({ peer: formatIp(this.address) }, `lost an SCSP neighbour: ${problem}`);
    this.problem = problem;
    this.lastSession = this.local.context.clock.now();
    this.session.end();
    this.stopGroups();
    this.helloAlarm.by(0);
  }

  stop(): void {
    this.helloAlarm.cancel();
    this.stopGroups();
  }

  describe(): NeighbourView {
    const { groups } = this;
    const total = (count: (group: ServerGroup) => number): number =>
      groups.reduce((sum, group) => sum + count(group), 0);
    const hello = this.session.peer ? "bidirectional" : this.recentlyHeard() ? "unidirectional" : "waiting";
    const advice = {
      bidirectional: undefined,
      unidirectional: "it does not hear this node; check the way there, and its scsp.peers",
      waiting: this.problem ?? "no Hello has come from it",
    };
    return {
      peer: formatIp(this.address),
      hello,
      alignment: CA_STATES.find((state) => groups.some((group) => group.state === state)) ?? "down",
      progress: `${total(({ state }) => Number(state === "aligned"))}/${SERVER_GROUPS}`,
      compared: total(({ compared }) => compared),
      wanted: total(({ requests }) => requests.size),
      queued: total(({ queue }) => queue.size),
      received: this.received,
      problem: advice[hello],
    };
  }

  private recentlyHeard(): Neighbour["heard"] {
    return this.heard && this.local.context.clock.now() < this.heard.until ? this.heard : undefined;
  }

  private sendHello(to: { readonly id: string; readonly token: Token } | undefined): void {
    const { family } = this.local;
    const hello = { interval: HELLO_INTERVAL, deadFactor: DEAD_FACTOR, family };
    const content = { type: TypeCode.hello, serverGroup: family * SERVER_GROUPS, hello, records: [] };
    // The session's peer is always listed. Otherwise the answer to a replayed Hello would tell the peer that
    // this node no longer hears it.
    const receivers = new Set([to?.id, this.session.peer && this.id].flatMap((id) => id ?? []));
    this.local.send(this.address, content, [...receivers], this.session.extension(to?.token ?? NO_TOKEN));
  }

  private onHello(
    { sender: id, receivers }: Packet,
    { interval, deadFactor }: Hello,
    proof: SessionExtension,
  ): boolean {
    const { session } = this;
    const now = this.local.context.clock.now();
    const heard = { id, token: proof.token, until: now + Math.max(interval * deadFactor, 1) * 1000 };
    this.helloAt = now;
    const listed = receivers.includes(this.local.id);
    if (listed && session.isFresh(proof)) {
      const begins = session.begin(proof);
      if (!begins && !session.admit(proof)) return false;
      this.heard = heard;
      if (begins) this.beginSession(heard);
      this.deadAlarm.cancel();
      this.deadAlarm.by(heard.until);
      return true;
    }
    // This Hello may be a replay, so it ends the session only if its counter shows that it is new.
    if (!listed && session.isLatest(proof)) this.restart("it no longer hears this node");
    if (!session.peer) this.heard = heard;
    if (
      now < this.answered + ANSWER_PAUSE ||
      (sameToken(proof.token, session.peer) && !session.isLatest(proof))
    )
      return false;
    this.answered = now;
    this.sendHello(heard);
    return true;
  }

  private stopGroups(): void {
    this.deadAlarm.cancel();
    for (const group of this.groups.splice(0)) group.stop();
  }

  private beginSession(peer: { readonly id: string; readonly token: Token }): void {
    const { local, address } = this;
    const { clock, random } = local.context;
    if (this.groups.length === 0 && clock.now() - this.lastSession > DEAD_FACTOR * HELLO_INTERVAL * 1000)
      this.holdUntil = undefined;
    this.stopGroups();
    this.id = peer.id;
    this.problem = undefined;
    this.holdUntil ??= clock.now() + MAX_HOLD;
    this.sendHello(peer);
    const indexes = [...Array(SERVER_GROUPS).keys()];
    const scanOf = (groups: number[]): Scan =>
      new Scan(local.cache.summaries(), groups, (key) => local.isShared(key, address));
    const common = scanOf(indexes);
    const room = local.room(address);
    this.groups = indexes.map((index) => {
      const serverGroup = local.family * SERVER_GROUPS + index;
      const link: Link = {
        clock,
        cache: local.cache,
        room,
        send: (content) =>
          local.send(address, { ...content, serverGroup }, [peer.id], this.session.extension(peer.token)),
        abnormal: (cause) => this.restart(cause),
      };
      let rounds = 0;
      const owner: GroupOwner = {
        summarize: () => {
          const scan = rounds++ === 0 ? common : scanOf([index]);
          return () => scan.take(index, room);
        },
        take: (summary, body) => {
          this.received++;
          return local.take(summary, body, address);
        },
        flood: (summary, hops, full) => local.flood(summary, hops, full, this),
        onAligned: () => this.onAligned(),
      };
      return new ServerGroup(link, owner, local.id > peer.id, random.u32());
    });
  }

  private onAligned(): void {
    if (!this.groups.every(({ state }) => state === "aligned")) return;
    this.hasAligned = true;
    this.holdUntil = undefined;
    this.local.context.log.info({ peer: formatIp(this.address) }, "aligned with an SCSP neighbour");
  }
}
