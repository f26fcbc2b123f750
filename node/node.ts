/**
 * A whole node, on a real host or a simulated one. It does no I/O of its own. Each datagram goes by its port:
 *
 *     4341    data packets to xtr/data/inbound.ts; Map-Registers for a push group and data probes to dispatcher.ts
 *     4342    dispatcher.ts
 *     SCSP    mapserver/scsp/receive.ts
 */

import type { Config } from "../config/config.ts";
import { DncpNode } from "../decent/dncp/dncp-node.ts";
import { Rotation } from "../decent/rotation.ts";
import type { Context } from "../host/context.ts";
import { Drops } from "../host/drops.ts";
import type { Datagram, Host } from "../host/host.ts";
import { Duplicates } from "../mapserver/duplicates.ts";
import { MoveNotices } from "../mapserver/moves.ts";
import { Notifier } from "../mapserver/notifier.ts";
import { ReplayGuard } from "../mapserver/replay-guard.ts";
import { receiveScsp } from "../mapserver/scsp/receive.ts";
import { SCSP_PORT } from "../mapserver/scsp/scsp-server.ts";
import { DenyList } from "../peer/deny-list.ts";
import { Peers } from "../peer/peers.ts";
import { Throttle } from "../peer/throttle.ts";
import { AnsweredItrs } from "../resolver/answered-itrs.ts";
import { Forwarder } from "../resolver/forwarder.ts";
import { LoopGuard } from "../resolver/loop-guard.ts";
import { carriesControl } from "../wire/data-header.ts";
import { formatEid } from "../wire/eid-text.ts";
import { CONTROL_PORT, DATA_PORT, formatIp } from "../wire/ip.ts";
import type { Cipher } from "../xtr/data/cipher.ts";
import { PLAIN } from "../xtr/data/cipher.ts";
import { Inbound } from "../xtr/data/inbound.ts";
import { XtrIdentity } from "../xtr/identity.ts";
import { Requester } from "../xtr/itr/requester.ts";
import { DataPlane } from "./data-plane.ts";
import { Dispatcher } from "./dispatcher.ts";
import { EidSources } from "./eid-sources.ts";
import { followMachine } from "./follow-machine.ts";
import type { NodeParts } from "./mapping-system.ts";
import { NodeNetwork } from "./network.ts";
import { OwnRlocs } from "./own-rlocs.ts";
import { RequestHandler } from "./request-handler.ts";
import { Systems } from "./systems.ts";

/** The UDP ports that the transport must have bound on each RLOC. */
export function portsOf(config: Config): number[] {
  const systems = [config.system, ...config.layers];
  const ports = [CONTROL_PORT];
  if (systems.some(({ directory }) => directory.mode === "push") || config.tunnels.length > 0)
    ports.push(DATA_PORT);
  if (systems.some(({ scsp }) => scsp)) ports.push(SCSP_PORT);
  return ports;
}

/**
 * How many EIDs of each system are saved with the xTR-ID, to detect a state directory copied from another
 * router.
 */
const MAX_SAVED_EIDS = 16;

function makeParts(host: Host, context: Context, config: () => Config, rlocs: OwnRlocs): NodeParts {
  const { clock, disk } = host;
  const { system, layers } = config();
  const timing = {
    get interval(): number {
      return config().registerInterval;
    },
    get timeout(): number {
      return config().registrationTimeout;
    },
  };
  const replays = new ReplayGuard(disk, clock);
  const identity = new XtrIdentity(host, {
    rlocs: [...rlocs.addresses, ...rlocs.idle].map(formatIp),
    eids: [system, ...layers]
      .flatMap(({ eids }) => eids.slice(0, MAX_SAVED_EIDS))
      .map(({ eid }) => formatEid(eid)),
  });
  const requester = new Requester(context, () => config().lispSec);
  const throttle = new Throttle(context, () => config().limits);
  const rotation = new Rotation(clock);
  const forwarder = new Forwarder(context, requester, rotation, throttle);
  const answered = new AnsweredItrs(context, disk, throttle);
  const notifier = new Notifier(context, throttle);
  return {
    host,
    context,
    config,
    rlocs,
    timing,
    identity,
    replays,
    requester,
    throttle,
    rotation,
    forwarder,
    answered,
    notifier,
    denyList: new DenyList(),
    duplicates: new Duplicates(clock, timing),
    loops: new LoopGuard(clock),
    moveNotices: new MoveNotices(context, replays, notifier, system.directory.mode === "pull"),
  };
}

export class LispNode {
  readonly context: Context;
  readonly rlocs: OwnRlocs;
  readonly identity: XtrIdentity;
  readonly requester: Requester;
  readonly rotation: Rotation;
  readonly duplicates: Duplicates;
  readonly systems: Systems;
  readonly eidSources: EidSources;
  readonly dispatcher: Dispatcher;
  readonly startedAt: number;
  readonly dataPlane: DataPlane | undefined;
  readonly dncp: DncpNode | undefined;
  private readonly parts: NodeParts;
  private readonly inbound: Inbound;
  /**
   * The configuration file was refused at the last reload, so the node still runs the previous configuration.
   */
  reloadFailed = false;
  stopping = false;

  constructor(
    readonly host: Host,
    /** A reload replaces it. */
    public config: Config,
    cipher: Cipher = PLAIN,
  ) {
    const { clock, random, log, transport } = host;
    const drops = new Drops(clock, log);
    const rlocs = new OwnRlocs(host.machine, log, () => this.config.rlocs);
    const network = new NodeNetwork(clock, transport, rlocs, () => this.config.mtu, {
      loop: (datagram) => this.receive(datagram, false),
      unreachable: (to) =>
        drops.count("no-route", to, () => "this node has no RLOC from which to send there"),
    });
    const context = { clock, random, log, network, peers: new Peers(clock, network), drops };
    const parts = makeParts(host, context, () => this.config, rlocs);
    const { identity, requester, throttle, timing, denyList, notifier } = parts;
    const systems = new Systems(parts);
    const { tunnels, streams, nerd } = host;
    this.context = context;
    this.rlocs = rlocs;
    this.identity = identity;
    this.requester = requester;
    this.rotation = parts.rotation;
    this.duplicates = parts.duplicates;
    this.parts = parts;
    this.systems = systems;
    this.eidSources = new EidSources(parts, systems);
    this.dataPlane =
      tunnels &&
      new DataPlane(context, config, {
        systems,
        requester,
        tunnels,
        nerd,
        cipher,
        machine: host.machine,
        hasUplink: () => rlocs.statuses.some(({ state }) => state === "up"),
        sawSource: (eid) => this.eidSources.hosts?.sawSource(eid),
        sawDestination: (eid) => this.eidSources.hosts?.sawDestination(eid),
        sawRemote: (eid) => this.eidSources.hosts?.sawRemote(eid),
      });
    this.inbound = new Inbound(context, cipher, this.dataPlane?.decapsulator);
    this.dncp =
      config.dncp &&
      streams &&
      new DncpNode(context, config.dncp, {
        host,
        streams,
        xtrId: identity.xtrId,
        timing,
        denyList,
        system: systems.core,
      });
    const requests = new RequestHandler(context, {
      systems,
      requester,
      throttle,
      security: () => this.config.lispSec,
      forwards: tunnels !== undefined,
      petrInstances: config.tunnels.filter(({ petr }) => petr && tunnels).map(({ instance }) => instance),
    });
    this.dispatcher = new Dispatcher(context, {
      systems,
      requests,
      requester,
      notifier,
      denyList,
      throttle,
      reachability: this.dataPlane?.reachability,
    });
    this.startedAt = clock.now();
  }

  start(ready: () => void): void {
    const { transport } = this.host;
    const { drops } = this.context;

    transport.onDatagram((datagram) => this.receive(datagram, true));
    transport.onBatchEnd?.(() => this.inbound.endBatch());
    transport.onSendError((to, cause) => drops.count("send-failed", to, () => `sending failed: ${cause}`));
    this.host.machine.watch(() => this.followMachine());
    this.systems.start(() => {
      this.parts.answered.changedAll();
      ready();
    });
    this.eidSources.start();
  }

  /** Brings the node in line with the machine's links and addresses, and with a reloaded `rloc`. */
  followMachine(): void {
    if (this.stopping) return;
    const moved = this.rlocs.update();
    if (moved) this.context.peers.followRlocs();
    this.dataPlane?.followMachine(moved);
    for (const system of this.systems.all) followMachine(system, this.parts, moved);
    this.eidSources.update();
    if (!moved) return;
    this.identity.moved([...this.rlocs.addresses, ...this.rlocs.idle].map(formatIp));
    this.dncp?.followRlocs();
    // The ITRs that have asked here may have missed SMRs while this node could not send them.
    this.parts.answered.changedAll();
  }

  /** Withdraws this node's registrations. */
  stop(done: () => void): void {
    this.stopping = true;
    this.eidSources.stop();
    this.systems.stop(() => {
      this.dataPlane?.solicitor.announce();
      this.parts.answered.stop();
      done();
    });
  }

  /** Only control messages are `limited` in rate, and not those that the node sends to itself. */
  private receive(datagram: Datagram, limited: boolean): void {
    const { port } = datagram.to;
    if (port === DATA_PORT && !carriesControl(datagram)) this.inbound.receive(datagram);
    else if (port === SCSP_PORT) receiveScsp(this.context, this.systems.scspServers, datagram);
    else this.dispatcher.receive(datagram, limited);
  }
}
