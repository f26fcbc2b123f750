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
/** Past this, a request is still forwarded but relies on its sender's retry. */
const MAX_HELD = 256;

interface Held {
  readonly request: ForwardedRequest;
  readonly servers: readonly Ip[];
  readonly tried: readonly Ip[];
}

interface Watch {
  readonly server: Ip;
  readonly alarm: Alarm;
  /** Forwarded before the running check began, and since. */
  covered: Held[];
  waiting: Held[];
  check: Question | undefined;
  checkedAt: number;
  checked?: Eid;
  /** That of the running check. */
  path?: Ends | undefined;
}

/**
 * Forwards Map-Requests with failover. The reply goes straight to the client, so a forwarder never
 * sees a server fall silent. It therefore repeats one of the questions as its own, and if that goes
 * unanswered, sends all that it has forwarded meanwhile to the next server.
 */
export class Forwarder {
  private readonly watches = new PrefixTable<Watch>();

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
    const watch = this.watchOf(server);
    if (watch.waiting.length < MAX_HELD) watch.waiting.push({ request, servers, tried: [...tried, server] });
    if (!watch.check) watch.alarm.by(watch.checkedAt + CHECK_INTERVAL);
  }

  send(request: ForwardedRequest, { from, to }: Ends): void {
    const { network } = this.context;
    const [writer, endpoint] = [network.begin(), { ip: to, port: CONTROL_PORT }];
    writeForwardedRequest(writer, request, to);
    if (!request.split || this.meter.allowsBytes(endpoint, writer.length, request.ad !== undefined))
      network.send(endpoint, from);
  }

  private watchOf(server: Ip): Watch {
    const key = ipEid(0, server);
    const known = this.watches.get(key);
    if (known) return known;
    const alarm = this.context.clock.alarm(() => (watch.check ? this.failOver(watch) : this.check(watch)));
    const watch: Watch = {
      server,
      alarm,
      covered: [],
      waiting: [],
      check: undefined,
      checkedAt: -CHECK_INTERVAL,
    };
    this.watches.set(key, watch);
    return watch;
  }

  private check(watch: Watch): void {
    const now = this.context.clock.now();
    const recent = now < watch.checkedAt + REPEAT_INTERVAL ? watch.checked : undefined;
    const last = watch.waiting.findLast(({ request }) => !recent || !sameEid(request.eid, recent));
    if (!last) {
      if (recent) watch.alarm.by(watch.checkedAt + REPEAT_INTERVAL);
      else this.watches.delete(ipEid(0, watch.server));
      return;
    }
    watch.covered = watch.waiting.splice(0);
    watch.checkedAt = now;
    watch.checked = last.request.eid;
    const { peers } = this.context;
    watch.path = peers.pathTo([watch.server]);
    const alive = (): void => {
      this.rotation.answered(watch.server);
      if (watch.path) peers.answered(watch.path);
      this.endCheck(watch);
    };
    watch.check = this.requester.ask(last.request.eid, alive, { onDowngrade: alive });
    watch.alarm.by(watch.checkedAt + CHECK_TIMEOUT);
    watch.check.send(watch.path?.to ?? watch.server, watch.path?.from);
  }

  private failOver(watch: Watch): void {
    const held = [...watch.covered, ...watch.waiting.splice(0)];
    this.rotation.silent(watch.server);
    if (watch.path) this.context.peers.unanswered(watch.path);
    this.endCheck(watch);
    for (const { request, servers, tried } of held) this.forward(request, servers, tried);
  }

  private endCheck(watch: Watch): void {
    watch.check?.close();
    watch.check = undefined;
    watch.covered = [];
    watch.alarm.cancel();
    watch.alarm.by(watch.checkedAt + CHECK_INTERVAL);
  }
}
