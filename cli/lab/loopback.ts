import { randomBytes, randomInt } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { stringify } from "yaml";
import { loadConfig } from "../../config/load.ts";
import { Source } from "../../config/source.ts";
import { type Daemon, startDaemon } from "../../daemon/daemon.ts";
import { errorCode } from "../../host/errors.ts";
import { SILENT } from "../../host/system/log.ts";
import { bindUdp, createUdpSocket } from "../../host/system/udp-socket.ts";
import { CONTROL_PORT, formatEndpoint, parseIp } from "../../wire/ip.ts";
import { serveZone, type Zone } from "./dns-server.ts";

export interface LabNode extends Daemon {
  readonly address: string;
  readonly file: string;
  /** The address of its status page, where it has one. */
  readonly page: string | undefined;
}

/** Finds a /24 of 127/8 whose first address is free, so that two labs can run at once. */
async function freeNetwork(): Promise<string> {
  for (let tries = 0; tries < 20; tries++) {
    // Only Linux answers on all of 127/8. Elsewhere the user adds these addresses, so they must not vary.
    const network =
      process.platform === "linux" ? `127.${randomInt(100, 200)}.${randomInt(256)}` : "127.42.0";
    const ip = parseIp(`${network}.1`);
    const socket = createUdpSocket(ip);
    try {
      await bindUdp(socket, ip, CONTROL_PORT);
      await socket.close();
      return network;
    } catch (error) {
      if (errorCode(error) === "EADDRINUSE") continue;
      const remedy = `for n in $(seq 14); do sudo ifconfig lo0 alias ${network}.$n; done`;
      throw new Error(`the demo needs more loopback addresses; add them with: ${remedy}`);
    }
  }
  throw new Error(`another program holds UDP port ${CONTROL_PORT} on every loopback address; stop it`);
}

/** The configuration does not accept port 0, so this asks the operating system for a free port first. */
async function freeTcpPort(address: string): Promise<number> {
  const server = createServer();
  await once(server.listen(0, address), "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}

/** Real nodes in this process, on loopback, with their files in a temporary directory. */
export class LoopbackLab {
  /** A key for this lab alone. */
  readonly key = randomBytes(16).toString("hex");
  private readonly directory = mkdtempSync(join(tmpdir(), "lisp-decent-"));
  private readonly nodes = new Set<LabNode>();
  private readonly closers: (() => Promise<void>)[] = [];

  private constructor(
    private readonly network: string,
    private readonly pages: boolean,
  ) {}

  /** With `pages`, every node serves its status page. */
  static async create({ pages = false } = {}): Promise<LoopbackLab> {
    return new LoopbackLab(await freeNetwork(), pages);
  }

  address(host: number): string {
    return `${this.network}.${host}`;
  }

  async start(name: string, host: number, settings: object): Promise<LabNode> {
    const address = this.address(host);
    const file = join(this.directory, `${name}.yaml`);
    const http = this.pages ? `${address}:${await freeTcpPort(address)}` : undefined;
    writeFileSync(file, stringify({ rloc: address, http, ...settings }), { mode: 0o600 });
    const daemon = await startDaemon(loadConfig(Source.open(file), {}), SILENT);
    const node = { ...daemon, address, file, page: http && `http://${http}/` };
    this.nodes.add(node);
    await node.ready;
    return node;
  }

  async stop(node: LabNode): Promise<void> {
    if (this.nodes.delete(node)) await node.stop();
  }

  /** Returns the server's address and port. */
  async serveDns(zone: Zone): Promise<string> {
    const server = await serveZone(parseIp(this.address(1)), zone);
    this.closers.push(server.close);
    return formatEndpoint(server.endpoint);
  }

  async close(): Promise<void> {
    for (const node of this.nodes) await node.close();
    for (const close of this.closers) await close();
    rmSync(this.directory, { recursive: true, force: true });
  }
}
