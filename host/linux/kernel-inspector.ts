import { execFile } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { promisify } from "node:util";
import type { Ip } from "../../wire/ip.ts";
import type { Inspector, KernelWay } from "../inspector.ts";
import type { Link } from "../machine.ts";
import type { Libc } from "./libc.ts";
import { nextHopOut } from "./routes.ts";

/** The search path is not used, since the program runs with the node's capability. */
const NFT = ["/usr/sbin/nft", "/sbin/nft", "/usr/bin/nft"];
const NFT_LIMITS = { timeout: 2000, maxBuffer: 4 << 20, env: {} };

export class KernelInspector implements Inspector {
  firewall: readonly unknown[] = [];
  private reading: { readonly time: number; readonly done: Promise<void> } | undefined;

  constructor(
    private readonly libc: Libc,
    private readonly links: () => readonly Link[],
  ) {}

  setting(...path: readonly string[]): number | undefined {
    try {
      return Number(readFileSync(`/proc/sys/net/${path.join("/")}`, "utf8"));
    } catch {
      return undefined;
    }
  }

  route(destination: Ip, source?: Ip): KernelWay {
    try {
      const hop = nextHopOut(this.libc, destination, source);
      if (!hop) return { kind: "local" };
      const device = this.links().find(({ index }) => index === hop.device)?.name ?? String(hop.device);
      return { kind: "device", device, hasGateway: hop.gateway.length > 0 };
    } catch {
      return { kind: "none" };
    }
  }

  readFirewall(maxAge: number): Promise<void> {
    const time = performance.now();
    if (!this.reading || time - this.reading.time > maxAge) this.reading = { time, done: this.runNft() };
    return this.reading.done;
  }

  private async runNft(): Promise<void> {
    const program = NFT.find((path) => existsSync(path));
    try {
      const { stdout = "{}" } = program
        ? await promisify(execFile)(program, ["-j", "list", "ruleset"], NFT_LIMITS)
        : {};
      const { nftables } = JSON.parse(stdout) as { nftables?: unknown };
      this.firewall = Array.isArray(nftables) ? nftables : [];
    } catch {
      this.firewall = [];
    }
  }
}
