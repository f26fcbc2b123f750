/**
 * Runs a `LispNode` (node/node.ts) on this machine, by giving it real sockets, devices, files and a clock.
 * `startDaemon` takes a loaded configuration (config/load.ts) through these steps:
 *
 * 1. It chooses the UDP transport, and binds the ports on each RLOC that the machine has (machine.ts).
 * 2. It locks the state directory and opens the control socket there (state-claim.ts). Requests on that
 *    socket go to admin/requests.ts.
 * 3. It opens what else the configuration asks for: the NERD databases (nerd/client/service.ts), the tunnel
 *    devices (kernel.ts), the HTTP listener (admin/http/status-port.ts) and DNCP's sockets (dncp-host.ts).
 * 4. If any of that has failed, it closes everything and throws a `ConfigError` with the problems.
 * 5. Otherwise it creates the node and starts it. From then on, machine.ts follows the machine's changes.
 *
 * A reload goes through reloader.ts, which checks and applies the new configuration with reload.ts.
 */

import { StatusPort } from "../admin/http/status-port.ts";
import { handleRequest, isReload } from "../admin/requests.ts";
import type { Loaded } from "../config/load.ts";
import { choice } from "../config/values.ts";
import type { DropReason } from "../host/drop-reasons.ts";
import { errorMessage } from "../host/errors.ts";
import type { BoundTransport, Log } from "../host/host.ts";
import { BatchTransport } from "../host/linux/batch-transport.ts";
import { type Libc, loadLibc } from "../host/linux/libc.ts";
import { NetlinkLinks } from "../host/linux/netlink-links.ts";
import { SystemClock } from "../host/system/clock.ts";
import { DgramTransport } from "../host/system/dgram-transport.ts";
import { SystemDnsTransport } from "../host/system/dns-transport.ts";
import { KnownTime } from "../host/system/known-time.ts";
import { SystemRandom } from "../host/system/random.ts";
import { StateDir } from "../host/system/state-dir.ts";
import { VERSION } from "../host/system/version.ts";
import { warnOfAbsentInterfaces } from "../node/named-interfaces.ts";
import { LispNode, portsOf } from "../node/node.ts";
import { TextError } from "../wire/ip.ts";
import type { openDncp } from "./dncp-host.ts";
import { openLinks } from "./inspect.ts";
import { Kernel } from "./kernel.ts";
import type { RlocListener } from "./machine.ts";
import { ListenError, SystemMachine } from "./machine.ts";
import { Reloader, type ReloadResult } from "./reloader.ts";
import { claimStateDir } from "./state-claim.ts";

const TRANSPORT_VARIABLE = "LISP_DECENT_TRANSPORT";

/** A node running on this machine. */
export interface Daemon {
  readonly node: LispNode;
  /** Resolves once the node knows where to send its lookups, and has loaded its saved NERD databases. */
  readonly ready: Promise<void>;
  /** Reloads the configuration. If the new one is refused, it logs why and keeps the current one. */
  reload(): Promise<ReloadResult>;
  /** Withdraws the node's registrations and releases everything. */
  stop(): Promise<void>;
  /** Releases everything without withdrawing the node's registrations. */
  close(): Promise<void>;
}

/**
 * Loads the libc bindings that the recvmmsg transport and the tunnels need, or says why they are not used.
 */
function chooseLibc(): Libc | string {
  try {
    const wanted = choice(["auto", "dgram"])(process.env[TRANSPORT_VARIABLE] || "auto");
    return wanted === "auto" ? loadLibc() : `${TRANSPORT_VARIABLE} is dgram`;
  } catch (error) {
    throw new TextError(`${TRANSPORT_VARIABLE}: ${errorMessage(error)}`);
  }
}

function udpListener(transport: BoundTransport, ports: readonly number[]): RlocListener {
  return {
    async open(ip) {
      for (const port of ports) {
        await transport.bind({ ip, port }).catch((error: unknown) => {
          throw new ListenError(`UDP port ${port}`, ip, error);
        });
      }
    },
    close: (ip) => transport.unbind(ip),
  };
}

/**
 * Throws a `ConfigError` where the machine cannot give what the configuration asks for.
 * @param reread loads the configuration again, where it came from a file
 */
export async function startDaemon(loaded: Loaded, log: Log, reread?: () => Loaded): Promise<Daemon> {
  const { config, source } = loaded;
  let node: LispNode | undefined;
  let reloader: Reloader | undefined;
  const counter =
    (reason: DropReason) =>
    (error: unknown): void =>
      node?.context.drops.count(reason, undefined, () => errorMessage(error));
  const libc = chooseLibc();
  const transport = typeof libc === "string" ? new DgramTransport() : new BatchTransport(libc);
  const links = openLinks(libc);
  const machine = new SystemMachine(links, config.rlocs, counter("internal-error"));
  const kernel =
    typeof libc !== "string" && links instanceof NetlinkLinks
      ? new Kernel({
          libc,
          source: links,
          log,
          config: () => node?.config ?? config,
          onWriteError: counter("send-failed"),
        })
      : undefined;
  const clock = new SystemClock(counter("internal-error"));
  const dnsTransport = new SystemDnsTransport();
  const disk = new StateDir(config.stateDir, log, counter("internal-error"));
  const knownTime = new KnownTime(clock, disk);
  machine.listeners.push(udpListener(transport, portsOf(config)));
  await machine.open(loaded);
  warnOfAbsentInterfaces(loaded, machine.links);
  const stopListening = await claimStateDir(loaded, async (request) => {
    if (!node || !reloader) throw new Error("the node is not ready; try again");
    return isReload(request) ? [await reloader.reload()] : handleRequest(node, request);
  });
  const nerd =
    config.nerd &&
    stopListening &&
    new (await import("../nerd/client/service.ts")).NerdService(log, knownTime);
  if (config.nerd) await nerd?.open(loaded, config.nerd);
  const tunnels = config.tunnels.length > 0 ? kernel?.openTunnels(loaded) : undefined;
  const http = new StatusPort(() => node);
  (await http.prepare(loaded)).commit();
  let dncp: Awaited<ReturnType<typeof openDncp>> | undefined;
  const close = async (): Promise<void> => {
    await reloader?.close();
    await machine.close();
    clock.close();
    dnsTransport.close();
    kernel?.close();
    await http.close();
    await dncp?.close();
    await transport.close();
    await nerd?.close();
    knownTime.stop();
    await disk.settled();
    await stopListening?.();
  };
  try {
    source.throwIfFailed();
    if (config.nerd || config.dncp) knownTime.start();
    const report = { sendError: counter("send-failed"), fault: counter("internal-error") };
    dncp =
      config.dncp &&
      (await (
        await import("./dncp-host.ts")
      ).openDncp(loaded, config.dncp, { disk, knownTime, machine }, report));
    source.throwIfFailed();
    if (!kernel && config.tunnels.length > 0)
      log.error(
        {},
        `no traffic is forwarded, and only the control plane runs: ${typeof libc === "string" ? libc : "netlink is not available"}`,
      );
    if (kernel) {
      machine.reconcile = (rlocs) => kernel.reconcile(rlocs);
      machine.readImported = () => kernel.readImported();
    }
    machine.start();
    const started = new LispNode(
      {
        version: VERSION,
        clock,
        random: new SystemRandom(),
        transport,
        dnsTransport,
        disk,
        machine,
        log,
        tunnels,
        inspector: kernel?.inspector,
        neighbours: kernel?.neighbours,
        nerd,
        knownTime,
        streams: dncp?.streams,
      },
      config,
    );
    node = started;
    const reloading = new Reloader(started, loaded.source.file, reread, [machine, http, nerd, dncp]);
    reloader = reloading;
    const nodeReady = new Promise<void>((resolve) => started.start(resolve));
    const ready = Promise.all([nodeReady, nerd?.start()]).then(() => undefined);
    return {
      node: started,
      ready,
      reload: () => reloading.reload(),
      stop: async () => {
        await reloading.close();
        await new Promise<void>((resolve) => started.stop(resolve));
        await close();
      },
      close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}
