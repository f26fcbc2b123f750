import type { Config } from "../config/config.ts";
import { Agreement } from "../decent/dncp/dncp-node.ts";
import type { Context } from "../host/context.ts";
import { Drops } from "../host/drops.ts";
import type { Host } from "../host/host.ts";
import { SCSP_PORT } from "../mapserver/scsp/scsp-server.ts";
import { Peers } from "../peer/peers.ts";
import { CONTROL_PORT, DATA_PORT, type Endpoint } from "../wire/ip.ts";
import { DataPlane } from "./data-plane.ts";
import { Dispatcher } from "./dispatcher.ts";
import { NodeNetwork } from "./network.ts";
import { RequestHandler } from "./request-handler.ts";
import { Shared } from "./shared.ts";
import { Systems } from "./systems.ts";

/** What the transport must have bound before a node starts. */
export function endpointsOf(config: Config): Endpoint[] {
  const systems = [config.system, ...config.layers];
  const ports = [CONTROL_PORT];
  if (systems.some(({ directory }) => directory.mode === "push") || config.tunnels.length > 0)
    ports.push(DATA_PORT);
  if (systems.some(({ scsp }) => scsp)) ports.push(SCSP_PORT);
  return config.rlocs.flatMap(({ address }) => ports.map((port) => ({ ip: address, port })));
}

/** A whole node, on a real host or a simulated one. */
export class LispNode {
  readonly context: Context;
  readonly shared: Shared;
  readonly systems: Systems;
  readonly dispatcher: Dispatcher;
  readonly startedAt: number;
  readonly dataPlane: DataPlane | undefined;
  readonly agreement: Agreement | undefined;
  /** The file was refused at the last reload, so the node does not run what it says. */
  reloadFailed = false;
  stopping = false;

  constructor(
    private readonly host: Host,
    config: Config,
  ) {
    const { clock, random, log, transport } = host;
    const drops = new Drops(clock, log);
    const rlocs = config.rlocs.map(({ address }) => address);
    const network = new NodeNetwork(clock, transport, rlocs, () => this.config.mtu, {
      loop: (datagram) => this.dispatcher.receive(datagram, false),
      unreachable: (to) =>
        drops.count("no-route", to, () => "this node has no RLOC from which to send there"),
    });
    this.context = { clock, random, log, network, peers: new Peers(clock, network), drops };
    this.shared = new Shared(host, config, this.context);
    this.systems = new Systems(this.shared);
    this.dataPlane = host.tunnels && new DataPlane(this.shared, this.systems, host.tunnels);
    this.agreement =
      config.dncp && host.streams && new Agreement(this.shared, this.systems.core, config.dncp, host.streams);
    const petrInstances = config.tunnels
      .filter(({ petr }) => petr && this.dataPlane)
      .map(({ instance }) => instance);
    const requests = new RequestHandler(this.shared, this.systems, petrInstances);
    this.dispatcher = new Dispatcher(this.shared, this.systems, requests, this.dataPlane?.decapsulator);
    this.startedAt = clock.now();
  }

  get config(): Config {
    return this.shared.config;
  }

  start(ready: () => void): void {
    const { transport } = this.host;
    const { drops } = this.context;

    transport.onDatagram((datagram) => this.dispatcher.receive(datagram, true));
    transport.onSendError((to, cause) => drops.count("send-failed", to, () => `sending failed: ${cause}`));
    this.systems.start(() => {
      this.shared.answered.changedAll();
      ready();
    });
  }

  /** Withdraws this node's registrations. */
  stop(done: () => void): void {
    this.stopping = true;
    this.systems.stop(() => {
      this.dataPlane?.solicitor.announce();
      this.shared.answered.stop();
      done();
    });
  }
}
