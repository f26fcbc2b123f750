import { Resolver } from "node:dns/promises";
import { expect, onTestFinished } from "vitest";
import { background, cli, Lab } from "../../support/processes.ts";
import { need } from "../../support/tools.ts";

/** The last numbers of each set's addresses, as "1 2". */
export function setsIn(zone) {
  const sets = [];
  for (const [, index, host] of zone.matchAll(/^(\d+)\.ms\.test\. .* A +[\d.]+\.(\d+)$/gm))
    sets[index] = [...(sets[index] ?? []), host];
  return sets.map((hosts) => hosts.toSorted().join(" "));
}

export const serialIn = (zone) => Number(/hostmaster\S+ (\d+)/.exec(zone)[1]);

/** A pull system whose DNS server is NSD on loopback, serving what `zone` prints. */
export class ZoneLab extends Lab {
  decent = {
    mode: "pull",
    domain: "ms.test",
    modulus: 2,
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": `${this.address(53)}:5353`,
  };
  /** Of a machine that runs no node. */
  file = this.write("admin.yaml", { rloc: this.address(9), decent: this.decent });
  #nsd;

  constructor(context) {
    super();
    this.program = need(context, "nsd");
  }

  servers(...hosts) {
    return hosts.flatMap((host) => ["--server", this.address(host)]);
  }

  async zone(file, ...flags) {
    const result = await cli("zone", "-c", file, "--ttl", "1", ...flags.flat());
    return { ...result, sets: setsIn(result.stdout) };
  }

  async publish({ status, stdout, stderr }) {
    expect(status, stderr).toBe(0);
    const zone = this.write("zone", stdout);
    if (this.#nsd) {
      this.#nsd.output = "";
      this.#nsd.signal("SIGHUP");
      await this.#nsd.waitFor(/read with success/);
    } else await this.#startDns(zone);
    const dns = new Resolver({ timeout: 200, tries: 1 });
    dns.setServers([this.decent["dns-servers"]]);
    await expect.poll(async () => (await dns.resolveSoa("ms.test")).serial).toBe(serialIn(stdout));
  }

  async stopDns() {
    await this.#nsd?.end();
    this.#nsd = undefined;
  }

  async #startDns(zone) {
    const files = ["pidfile", "xfrdfile", "zonelistfile"].map(
      (name) => `${name}: "${this.directory}/${name}"`,
    );
    const conf = [
      `server: ip-address: ${this.address(53)}@5353 username: "" database: "" verbosity: 2 rrl-ratelimit: 0`,
      `xfrdir: "${this.directory}"`,
      ...files,
      "remote-control: control-enable: no",
      `zone: name: ms.test zonefile: "${zone}"`,
    ];
    this.#nsd = background([this.program, "-d", "-c", this.write("nsd.conf", `${conf.join("\n")}\n`)]);
    // SIGTERM ends its children too, which the SIGKILL that follows would not.
    onTestFinished(() => this.stopDns());
    await this.#nsd.waitFor(/nsd started/);
  }
}
