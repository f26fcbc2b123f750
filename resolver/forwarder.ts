import type { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import type { Alarm } from "../host/host.ts";
import type { Ends } from "../peer/path.ts";
import type { Meter } from "../peer/throttle.ts";
import { PrefixTable } from "../store/prefix-table.ts";
import { type Eid, ipEid, sameEid } from "../wire/eid.ts";
import { CONTROL_PORT, type Ip } from "../wire/ip.ts";
import type { Question, Requester } from "../xtr/itr/requester.ts";
import { type ForwardedRequest, writeForwardedRequest } from "./forwarded-request.ts";

/** Half of a client's retry interval, so that its first request still succeeds. */
const CHECK_TIMEOUT = 500;
const CHECK_INTERVAL = 200;
/** RFC 9301 §5.3: one request a second for an EID. */
const REPEAT_INTERVAL = 1000;
/**
 * The most requests to keep for failover. Further ones are still forwarded, but rely on their sender's retry.
 */
const MAX_KEPT = 256;

interface KeptRequest {
  readonly request: ForwardedRequest;
  readonly servers: readonly Ip[];
  readonly tried: readonly Ip[];
}

interface ServerMonitor {
  readonly server: Ip;
  readonly alarm: Alarm;
  /** The requests forwarded before the running check began. `waiting` has those forwarded since. */
  covered: KeptRequest[];
  waiting: KeptRequest[];
  check: Question | undefined;
  checkedAt: number;
  checked?: Eid;
  /** The path of the running check. */
  path?: Ends | undefined;
}

/**
 * Forwards Map-Requests with failover. The reply goes straight to the client, so a forwarder cannot see that
 * a server has stopped answering. It therefore checks the server with a Map-Request of its own for one of the
 * EIDs. If that goes unanswered, it sends all that it has forwarded meanwhile to the next server.
 */
export class Forwarder {
  private readonly monitors = new PrefixTable<ServerMonitor>();

  constructor(
    private readonly context: Pick<Context, "clock" | "network" | "peers">,
    private readonly requester: Pick<Requester, "ask">,
    private readonly rotation: Rotation,
    private readonly meter: Meter,
  ) {}

  forward(request: ForwardedRequest, servers: readonly Ip[], tried: readonly Ip[] = []): void {
    const server = this.rotation.pick(servers, tried);
    const paths = server ? this.context.peers.pathsTo(server) : [];
    const [path] = paths;
    if (!server || !path) {
      request.lastResort?.();
      return;
    }
    this.send(request, path);
    if (tried.length + 1 >= servers.length && !request.lastResort && paths.length === 1) return;
    const monitor = this.monitorOf(server);
    if (monitor.waiting.length < MAX_KEPT)
      monitor.waiting.push({ request, servers, tried: [...tried, server] });
    if (!monitor.check) monitor.alarm.by(monitor.checkedAt + CHECK_INTERVAL);
  }

  send(request: ForwardedRequest, { from, to }: Ends): void {
    const { network } = this.context;
    const [writer, endpoint] = [network.begin(), { ip: to, port: CONTROL_PORT }];
    writeForwardedRequest(writer, request, to);
    if (!request.split || this.meter.allowsBytes(endpoint, writer.length, request.ad !== undefined))
      network.send(endpoint, from);
  }

  private monitorOf(server: Ip): ServerMonitor {
    const key = ipEid(0, server);
    const known = this.monitors.get(key);
    if (known) return known;
    const alarm = this.context.clock.alarm(() =>
      monitor.check ? this.failOver(monitor) : this.check(monitor),
    );
    const monitor: ServerMonitor = {
      server,
      alarm,
      covered: [],
      waiting: [],
      check: undefined,
      checkedAt: -CHECK_INTERVAL,
    };
    this.monitors.set(key, monitor);
    return monitor;
  }

  private check(monitor: ServerMonitor): void {
    const now = this.context.clock.now();
    const recent = now < monitor.checkedAt + REPEAT_INTERVAL ? monitor.checked : undefined;
    const last = monitor.waiting.findLast(({ request }) => !recent || !sameEid(request.eid, recent));
    if (!last) {
      if (recent) monitor.alarm.by(monitor.checkedAt + REPEAT_INTERVAL);
      else this.monitors.delete(ipEid(0, monitor.server));
      return;
    }
    monitor.covered = monitor.waiting.splice(0);
    monitor.checkedAt = now;
    monitor.checked = last.request.eid;
    const { peers } = this.context;
    monitor.path = peers.pathTo([monitor.server]);
    const alive = (): void => {
      this.rotation.answered(monitor.server);
      if (monitor.path) peers.answered(monitor.path);
      this.endCheck(monitor);
    };
    monitor.check = this.requester.ask(last.request.eid, alive, { onDowngrade: alive });
    monitor.alarm.by(monitor.checkedAt + CHECK_TIMEOUT);
    monitor.check.send(monitor.path?.to ?? monitor.server, monitor.path?.from);
  }

  private failOver(monitor: ServerMonitor): void {
    const held = [...monitor.covered, ...monitor.waiting.splice(0)];
    this.rotation.silent(monitor.server);
    if (monitor.path) this.context.peers.unanswered(monitor.path);
    this.endCheck(monitor);
    for (const { request, servers, tried } of held) this.forward(request, servers, tried);
  }

  private endCheck(monitor: ServerMonitor): void {
    monitor.check?.close();
    monitor.check = undefined;
    monitor.covered = [];
    monitor.alarm.cancel();
    monitor.alarm.by(monitor.checkedAt + CHECK_INTERVAL);
  }
}
