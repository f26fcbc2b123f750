// Hosts in network namespaces of this test's own, with no link to the machine's interfaces.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { background, COMMAND, execute, jsonLines, Lab } from "./processes.ts";
import { need } from "./tools.ts";

export class NamespaceLab extends Lab {
  #prefix = `ldt${randomBytes(3).toString("hex")}`;
  #bridges = new Set();
  #links = 0;
  #ip;

  constructor(context) {
    super();
    if (process.getuid() !== 0) throw new Error("npm run test:lab needs root, to make network namespaces");
    this.context = context;
    this.#ip = need(context, "ip");
    this.switch = this.host("switch");
  }

  /** A new namespace with only its loopback. */
  host(name) {
    const namespace = `${this.#prefix}-${name}`;
    execFileSync(this.#ip, ["netns", "add", namespace]);
    onTestFinished(() => void execFileSync(this.#ip, ["netns", "delete", namespace]));
    const prefix = [this.#ip, "netns", "exec", namespace];
    const host = {
      name,
      namespace,
      prefix,
      /** The switch's end of each interface. */
      ports: {},
      /** Runs a command to its end, and throws if it fails. */
      must: (...command) => execFileSync(prefix[0], [...prefix.slice(1), ...command], { encoding: "utf8" }),
      ip: (words) => execFileSync(this.#ip, ["-n", namespace, ...words.split(" ")], { encoding: "utf8" }),
      set: (setting, value) =>
        host.must("sh", "-c", `echo ${value} > /proc/sys/${setting.replaceAll(".", "/")}`),
      execute: (...command) => execute([...prefix, ...command]),
      background: (...command) => background([...prefix, ...command]),
      cli: (...args) => execute([...prefix, ...COMMAND, ...args]),
      /** The locators of the best match, or undefined where no reply comes. */
      lig: async (eid, resolver) => {
        const { stdout } = await host.cli("lig", eid, "--resolver", resolver, "--json");
        return jsonLines(stdout)[0]
          ?.records[0].locators.map(({ address }) => address)
          .join(" ");
      },
      /** Runs a node here. */
      start: (settings) => this.run(this.write(`${name}.yaml`, settings), [settings.rloc].flat()[0], prefix),
    };
    // Addresses are usable at once, without duplicate address detection.
    host.set("net.ipv6.conf.default.accept_dad", 0);
    host.ip("link set lo up");
    return host;
  }

  /** Gives `host` the interface `device` on the LAN called `lan`, with these addresses. */
  connect(host, device, lan, ...addresses) {
    if (!this.#bridges.has(lan)) {
      this.#bridges.add(lan);
      this.switch.ip(`link add ${lan} up type bridge mcast_snooping 0`);
    }
    const port = `port${this.#links++}`;
    this.switch.ip(`link add ${port} type veth peer name ${device} netns ${host.namespace}`);
    this.switch.ip(`link set ${port} master ${lan} up`);
    for (const address of addresses) host.ip(`address add ${address} dev ${device}`);
    host.ip(`link set ${device} up`);
    host.ports[device] = port;
    return host;
  }

  /** A host on the LAN "underlay", as 198.51.100.N and 2001:db8:f::N on eth0. */
  router(name, n) {
    const addresses = { ipv4: `198.51.100.${n}`, ipv6: `2001:db8:f::${n}` };
    const host = this.connect(
      this.host(name),
      "eth0",
      "underlay",
      `${addresses.ipv4}/24`,
      `${addresses.ipv6}/64`,
    );
    return Object.assign(host, addresses);
  }

  /** Records a LAN's UDP traffic. `read` gives tshark's values of some fields, a row for each frame so far. */
  async capture(lan) {
    const file = join(this.directory, `${lan}.pcap`);
    // In immediate mode the default buffer holds only some thirty frames, and a burst overflows it.
    const options = [
      "-n",
      "-B",
      "65536",
      "-U",
      "--immediate-mode",
      "-Z",
      "root",
      "-i",
      lan,
      "-w",
      file,
      "udp",
    ];
    const tcpdump = this.switch.background(need(this.context, "tcpdump"), ...options);
    await tcpdump.waitFor(/listening on/);
    const read = async (filter, ...fields) => {
      const columns = ["frame.number", ...fields].flatMap((field) => ["-e", field]);
      const command = [
        need(this.context, "tshark"),
        "-n",
        "-r",
        file,
        "-Y",
        filter,
        "-T",
        "fields",
        ...columns,
      ];
      const { stdout, stderr } = await execute(command);
      expect(stderr).not.toMatch(/filter|neither a field|aren't valid/);
      return stdout.split("\n").flatMap((line) => (line ? [line.split("\t").slice(1)] : []));
    };
    return { file, read };
  }
}
