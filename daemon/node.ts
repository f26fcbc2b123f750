import type { Config } from "../config/config.ts";
import { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import { Drops } from "../host/drops.ts";
import type { Host } from "../host/host.ts";
import { ReplayGuard } from "../mapserver/replay-guard.ts";
import { Forwarder } from "../resolver/forwarder.ts";
import { LoopGuard } from "../resolver/loop-guard.ts";
import { CONTROL_PORT, DATA_PORT, type Endpoint } from "../wire/ip.ts";
import { XtrIdentity } from "../xtr/identity.ts";
import { Requester } from "../xtr/requester.ts";
import { Dispatcher } from "./dispatcher.ts";
import { MappingSystem } from "./mapping-system.ts";
import { NodeNetwork } from "./network.ts";
import { RateLimiter } from "./rate-limiter.ts";

/** What the transport must have bound before a node starts. */
export function endpointsOf(config: Config): Endpoint[] {
  const ports = config.system.directory.mode === "push" ? [CONTROL_PORT, DATA_PORT] : [CONTROL_PORT];
  return config.rlocs.flatMap(({ address }) => ports.map((port) => ({ ip: address, port })));
}

/** A whole node, on a real host or a simulated one. */
export class LispNode {
  readonly context: Context;
  readonly identity: XtrIdentity;
  readonly system: MappingSystem;
  readonly dispatcher: Dispatcher;
  readonly startedAt: number;

  constructor(
    private readonly host: Host,
    readonly config: Config,
  ) {
    const { clock, random, log, transport, disk } = host;
    const drops = new Drops(clock, log);
    const rlocs = config.rlocs.map(({ address }) => address);
    const network = new NodeNetwork(clock, transport, rlocs, config.mtu, {
      loop: (datagram) => this.dispatcher.receive(datagram),
      unreachable: (to) =>
        drops.count("no-route", to, () => "this node has no RLOC from which to send there"),
    });
    const context = { clock, random, log, network, drops };
    const replays = new ReplayGuard(disk, clock);
    const identity = new XtrIdentity(host);
    const requester = new Requester(context);
    const rotation = new Rotation(clock);
    const forwarder = new Forwarder(context, requester, rotation);
    const loops = new LoopGuard(clock);
    const shared = { host, config, context, identity, replays, requester, rotation, forwarder, loops };
    this.context = context;
    this.identity = identity;
    this.startedAt = clock.now();
    this.system = new MappingSystem(shared, config.system);
    this.dispatcher = new Dispatcher(context, requester, this.system);
  }

  start(ready: () => void): void {
    const { clock, random, transport } = this.host;
    const { drops } = this.context;
    const limiter = new RateLimiter(clock, this.config.limits.perSourceRate, random.u32());
    const tooFast = (): string => "a source sends faster than limits.per-source-rate";
    transport.onDatagram((datagram) => {
      if (limiter.allows(datagram.from.ip)) this.dispatcher.receive(datagram);
      else drops.count("rate-limited", datagram.from, tooFast);
    });
    transport.onSendError((to, cause) => drops.count("send-failed", to, () => `sending failed: ${cause}`));
    this.system.start(ready);
  }

  /** Withdraws this node's registrations. */
  stop(done: () => void): void {
    this.system.registrar.stop(done);
  }
}
