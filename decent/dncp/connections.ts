import { concatBytes } from "@noble/hashes/utils.js";
import type { Context } from "../../host/context.ts";
import type { Alarm } from "../../host/host.ts";
import type { Stream, Streams } from "../../host/streams.ts";
import { compareBytes, u16At, WireError } from "../../wire/bytes.ts";
import { formatIp, type Ip, includesIp, ipKey } from "../../wire/ip.ts";
import type { Endpoint, PeerTransport } from "./endpoint.ts";
import type { Engine } from "./engine.ts";
import { readTlvs, TlvType, wholeLength } from "./tlv.ts";
import type { ConnectionStage } from "./trust.ts";

const [UNICAST, LINK] = [1, 2];
const TICK = 1000;
const MAX_BACKOFF = 8000;
/**
 * If no peers are listed, a node sorts the addresses of the group or the sets into a ring. It connects to
 * those that follow its own until this many work, and to one that is further on.
 */
const SUCCESSORS = 2;
const MAX_OUTGOING = 16;
const MAX_CONNECTIONS = 1024;

export interface ConnectionOptions {
  /** Undefined if the configuration lists no peers. */
  listed(): readonly Ip[] | undefined;
  /** The addresses of the push group or the pull sets. Peers are chosen from them if none are listed. */
  readonly candidates: () => readonly Ip[];
  readonly readOnly: boolean;
  /** Returns the reason if a peer is not trusted, and otherwise undefined. */
  readonly checkTrust: (stream: Stream, stage: ConnectionStage) => string | undefined;
}

export interface CallView {
  readonly address: string;
  readonly problem: string;
}

interface Connection extends PeerTransport {
  readonly address: Ip;
  readonly dialled: boolean;
  /** For an incoming connection, this is unknown until its first TLVs name the endpoint. */
  endpoint: Endpoint | undefined;
  stream: Stream | undefined;
  /** What was sent before the stream opened. */
  readonly backlog: Uint8Array[];
  heard: number;
  /** The other end has sent TLVs, which shows that it has accepted this node. */
  accepted: boolean;
  close(problem?: string): void;
}

/**
 * Carries DNCP over TLS. It chooses whom to connect to, checks who connects, and discovers peers on a link.
 */
export class Connections {
  private readonly all = new Set<Connection>();
  private readonly failures = new Map<
    string,
    CallView & { readonly count: number; readonly retryAt: number }
  >();
  private readonly unicast: Endpoint;
  private readonly link: Endpoint | undefined;
  private readonly alarm: Alarm;
  private wanted: readonly Ip[] = [];
  private polled = 0;

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers" | "drops">,
    private readonly streams: Streams,
    private readonly engine: Engine,
    private readonly options: ConnectionOptions,
  ) {
    const { discovery } = streams;
    this.unicast = engine.addEndpoint({ id: UNICAST, secure: true });
    this.link =
      discovery &&
      engine.addEndpoint({ id: LINK, secure: true, multicast: (bytes) => discovery.send(bytes) });
    discovery?.onDatagram((bytes, from) => this.onDiscovery(bytes, from));
    streams.onRefusal((ip, cause) => this.count("untrusted", ip, `a DNCP connection: ${cause}`));
    streams.onStream((stream) => this.attach(this.open(stream.address, undefined), stream));
    this.alarm = context.clock.alarm(() => this.maintain());
  }

  /** The addresses to call may have changed. */
  refresh(): void {
    this.alarm.by(0);
  }

  /** Closes the connections from an address that is no longer in use, and calls again without waiting. */
  followRlocs(): void {
    const { rlocs } = this.context.network;
    for (const connection of this.all) {
      const local = connection.stream?.local;
      if (!local || !includesIp(rlocs, local)) connection.close();
    }
    this.failures.clear();
    this.refresh();
  }

  /** Checks every open connection again, after verdicts have changed. */
  recheckTrust(): void {
    for (const connection of this.all) if (connection.stream) this.admits(connection, connection.stream);
  }

  /** The outgoing connections that fail. */
  problems(): CallView[] {
    return this.wanted.flatMap((ip) =>
      this.to(ip, this.unicast)?.accepted ? [] : (this.failures.get(ipKey(ip)) ?? []),
    );
  }

  private count(reason: "untrusted" | "table-full" | WireError["reason"], ip: Ip, detail: string): void {
    this.context.drops.count(reason, { ip, port: this.streams.port }, () => detail);
  }

  private to(address: Ip, endpoint: Endpoint): Connection | undefined {
    return [...this.all].find(
      (each) => each.endpoint === endpoint && compareBytes(each.address, address) === 0,
    );
  }

  private choose(): Ip[] {
    const { network } = this.context;
    const usable = (ip: Ip): boolean => network.canReach(ip) && !includesIp(network.rlocs, ip);
    const listed = this.options.listed();
    if (listed) return listed.filter(usable);
    const sorted = [
      ...new Map(
        this.options
          .candidates()
          .filter(usable)
          .map((ip) => [ipKey(ip), ip]),
      ).values(),
    ].sort(compareBytes);
    const start = Math.max(
      sorted.findIndex((ip) => compareBytes(ip, network.rlocs[0] ?? ip) > 0),
      0,
    );
    const ring = [...sorted.slice(start), ...sorted.slice(0, start)];
    const far = Math.floor(Math.sqrt(ring.length)) + 1;
    let working = 0;
    return ring.filter((ip, index) => {
      const needed = working < SUCCESSORS && index < MAX_OUTGOING;
      if (!this.failures.has(ipKey(ip))) working++;
      return needed || index === far;
    });
  }

  private maintain(): void {
    const now = this.context.clock.now();
    const { interval, multiplier } = this.engine.profile.keepAlive;
    const poll = this.options.readOnly && now - this.polled >= TICK;
    if (poll) this.polled = now;
    this.alarm.by(now + TICK);
    this.wanted = this.choose();
    for (const connection of this.all) {
      const { endpoint, address } = connection;
      // On a link, multicast keeps a peer alive, and its connection may stay idle.
      const isPeer = [...(endpoint?.peers.values() ?? [])].some(({ transports }) =>
        transports.has(connection),
      );
      if (!isPeer && now - connection.heard > interval * multiplier) connection.close("it has fallen silent");
      else if (connection.dialled && endpoint === this.unicast && !includesIp(this.wanted, address))
        connection.close();
      else if (poll && endpoint && connection.accepted) this.engine.ask(endpoint, connection);
    }
    for (const ip of this.wanted) this.connect(ip, this.unicast);
    for (const [key, { retryAt }] of this.failures)
      if (now > retryAt + 2 * MAX_BACKOFF) this.failures.delete(key);
  }

  private connect(address: Ip, endpoint: Endpoint): Connection | undefined {
    const existing = this.to(address, endpoint);
    const failure = this.failures.get(ipKey(address));
    const path = this.context.peers.pathTo([address], failure?.count);
    const pending = [...this.all].filter(({ stream }) => !stream).length;
    const waits = this.context.clock.now() < (failure?.retryAt ?? 0);
    if (existing || !path || waits || pending >= 4 * MAX_OUTGOING) return existing;
    const connection = this.open(address, endpoint);
    this.engine.greet(endpoint, connection);
    this.streams.dial(path.from, path.to, (result) => {
      if (typeof result === "string") connection.close(result);
      else if (this.all.has(connection)) this.attach(connection, result);
      else result.close();
    });
    return connection;
  }

  private open(address: Ip, endpoint: Endpoint | undefined): Connection {
    const connection: Connection = {
      address,
      endpoint,
      dialled: endpoint !== undefined,
      stream: undefined,
      backlog: [],
      heard: this.context.clock.now(),
      accepted: false,
      send: (bytes) =>
        connection.stream ? connection.stream.send(bytes) : void connection.backlog.push(bytes),
      close: (problem) => {
        if (!this.all.delete(connection)) return;
        connection.stream?.close();
        if (connection.endpoint) this.engine.closed(connection.endpoint, connection);
        if (problem && connection.dialled) this.failed(address, problem);
      },
    };
    this.all.add(connection);
    return connection;
  }

  private failed(address: Ip, problem: string): void {
    const count = (this.failures.get(ipKey(address))?.count ?? 0) + 1;
    const retryAt = this.context.clock.now() + Math.min(250 * 2 ** count, MAX_BACKOFF);
    this.failures.set(ipKey(address), { address: formatIp(address), problem, count, retryAt });
    this.refresh();
  }

  private admits(connection: Connection, stream: Stream): boolean {
    const refusal = this.options.checkTrust(
      stream,
      connection.dialled ? (connection.accepted ? "outgoing-accepted" : "outgoing") : "incoming",
    );
    if (!refusal) return true;
    this.count("untrusted", stream.address, `a DNCP connection: ${refusal}`);
    connection.close(refusal);
    return false;
  }

  private attach(connection: Connection, stream: Stream): void {
    let partial: Uint8Array = new Uint8Array();
    connection.stream = stream;
    if (this.all.size > MAX_CONNECTIONS) {
      this.count("table-full", stream.address, `a DNCP connection past the limit of ${MAX_CONNECTIONS}`);
      connection.close();
    } else if (this.admits(connection, stream)) {
      stream.onClose(() =>
        connection.close(
          connection.accepted
            ? "the connection has closed"
            : "it hangs up at once, so it may not trust this node",
        ),
      );
      stream.onData((bytes) => {
        const received = concatBytes(partial, bytes);
        const whole = wholeLength(received);
        partial = received.subarray(whole);
        if (whole > 0 && this.all.has(connection)) this.onTlvs(connection, received.subarray(0, whole));
      });
      for (const bytes of connection.backlog.splice(0)) stream.send(bytes);
    }
  }

  private onTlvs(connection: Connection, bytes: Uint8Array): void {
    connection.heard = this.context.clock.now();
    const first = !connection.accepted;
    connection.accepted = true;
    if (first && connection.stream && !this.admits(connection, connection.stream)) return;
    this.failures.delete(ipKey(connection.address));
    const guarded = this.guard(connection.address, () => {
      if (!connection.endpoint) {
        const named = readTlvs(bytes).find(({ type }) => type === TlvType.nodeEndpoint)?.value;
        connection.endpoint =
          (named && u16At(named, this.engine.profile.nodeIdLength + 2) === LINK ? this.link : undefined) ??
          this.unicast;
        this.engine.greet(connection.endpoint, connection);
      }
      this.engine.receive(connection.endpoint, bytes, connection);
    });
    if (!guarded) connection.close("it sent malformed TLVs");
  }

  private onDiscovery(bytes: Uint8Array, from: Ip): void {
    const { link } = this;
    if (!link || includesIp(this.context.network.rlocs, from)) return;
    // Replies are not sent by UDP. The node connects to the sender over TLS, where its first TLVs name this
    // node, or asks for the Network State if it is connected already.
    const send = (): void => {
      const connection = this.connect(from, link);
      if (connection?.accepted) this.engine.ask(link, connection);
    };
    this.guard(from, () => this.engine.receive(link, bytes, { send }, true));
  }

  private guard(from: Ip, work: () => void): boolean {
    try {
      work();
      return true;
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
      this.count(error.reason, from, `DNCP: ${error.message}`);
      return false;
    }
  }
}
