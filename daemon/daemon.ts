import { mkdirSync } from "node:fs";
import type { Loaded } from "../config/load.ts";
import { DgramTransport } from "../host/dgram-transport.ts";
import { errorCode, errorMessage, fileCause } from "../host/errors.ts";
import type { Log } from "../host/host.ts";
import { StateDir } from "../host/state-dir.ts";
import { SystemClock } from "../host/system-clock.ts";
import { SystemExchanger } from "../host/system-exchanger.ts";
import { SystemRandom } from "../host/system-random.ts";
import { interfaceAddress } from "../host/udp-socket.ts";
import { type Endpoint, formatIp } from "../wire/ip.ts";
import { listen } from "./control-socket.ts";
import { endpointsOf, LispNode } from "./node.ts";
import { handleRequest } from "./requests.ts";

/** A node running on this machine. */
export interface Daemon {
  readonly node: LispNode;
  /** Resolves once the node knows whom to ask. */
  readonly ready: Promise<void>;
  /** Withdraws the node's registrations and releases everything. */
  stop(): Promise<void>;
  /** Releases everything without a word to anyone. */
  close(): Promise<void>;
}

function bindProblem({ ip, port }: Endpoint, error: unknown): string {
  switch (errorCode(error)) {
    case "EADDRINUSE":
      return `UDP port ${port} on ${formatIp(ip)} is already in use; stop what holds it, or use another address`;
    case "EADDRNOTAVAIL":
      return `${formatIp(ip)} is not an address of this machine; add it to an interface, or use one that is`;
    default:
      return `cannot listen on UDP port ${port} of ${formatIp(ip)}: ${errorMessage(error)}; use another address`;
  }
}

async function bindAll({ config, source, rlocPath }: Loaded, transport: DgramTransport): Promise<void> {
  for (const endpoint of endpointsOf(config)) {
    const path = rlocPath(endpoint.ip);
    await transport.bind(endpoint).catch((error: unknown) => {
      if (!source.hasErrorAt(path)) source.error(path, bindProblem(endpoint, error));
    });
  }
}

function checkInterfaces({ config, source }: Loaded): void {
  for (const [index, { directory }] of [config.system, ...config.layers].entries()) {
    if (directory.mode !== "push" || !directory.underlay) continue;
    const { name } = directory.group;
    const path = index === 0 ? ["decent"] : ["layers", index - 1];
    try {
      interfaceAddress(
        directory.underlay.device,
        typeof name === "string" ? (config.rlocs[0]?.address ?? new Uint8Array(4)) : name,
      );
    } catch (error) {
      source.error([...path, "interface"], `${errorMessage(error)}; bring it up, or name another`);
    }
  }
}

/** Throws a `ConfigError` where the machine cannot give what the configuration asks for. */
export async function startDaemon(loaded: Loaded, log: Log): Promise<Daemon> {
  const { config, source } = loaded;
  const onError = (error: unknown): void =>
    node?.context.drops.count("internal-error", undefined, () => errorMessage(error));
  const clock = new SystemClock(onError);
  const transport = new DgramTransport();
  const exchanger = new SystemExchanger();
  const disk = new StateDir(config.stateDir, log, onError);
  let node: LispNode | undefined;
  let stopListening: (() => Promise<void>) | undefined;
  const release = async (): Promise<void> => {
    clock.close();
    exchanger.close();
    await transport.close();
    await disk.settled();
    await stopListening?.();
  };
  try {
    await bindAll(loaded, transport);
    checkInterfaces(loaded);
    try {
      mkdirSync(config.stateDir, { recursive: true, mode: 0o700 });
      stopListening = await listen(config.stateDir, async (request) => {
        if (node) return handleRequest(node, request);
        throw new Error("the node is not ready; try again");
      });
    } catch (error) {
      source.error(
        ["state-dir"],
        `cannot use ${config.stateDir}: ${fileCause(error)}; name another directory`,
      );
    }
    source.throwIfFailed();
    const started = new LispNode(
      { clock, random: new SystemRandom(), transport, exchanger, disk, log },
      config,
    );
    node = started;
    return {
      node: started,
      ready: new Promise((resolve) => started.start(resolve)),
      stop: () => new Promise<void>((resolve) => started.stop(resolve)).then(release),
      close: release,
    };
  } catch (error) {
    await release();
    throw error;
  }
}
