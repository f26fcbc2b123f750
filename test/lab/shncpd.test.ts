import { join } from "node:path";
import { expect, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { need, ROOT } from "../support/tools.ts";

test("the DNCP engine reaches the same network state hash as two shncpd, one of them two hops away", async (context) => {
  const binary = process.env.SHNCPD_BINARY ?? context.skip("SHNCPD_BINARY does not name a shncpd binary");
  const lab = new NamespaceLab(context);
  const [ours, near, far] = ["ours", "near", "far"].map((name) => lab.host(name));
  lab.connect(ours, "eth0", "first", "fe80::1/64");
  lab.connect(near, "eth0", "first");
  lab.connect(near, "eth1", "second");
  lab.connect(far, "eth0", "second");
  for (const host of [near, far])
    await expect.poll(() => host.ip("-6 address show dev eth0")).toMatch(/fe80::/);
  // Without router advertisements or DHCP.
  const start = (host, ...devices) =>
    host.background(need(context, "stdbuf"), "-oL", binary, "-R", "-D", "-d", "2", ...devices);
  const peers = [start(near, "eth0", "eth1"), start(far, "eth0")];
  const engine = ours.background(
    process.execPath,
    join(ROOT, "test/support/hncp-node.js"),
    "eth0",
    "fe80::1",
  );
  const agreed = () => {
    const [hash, nodes] = engine.output.trim().split("\n").at(-1).split(" ");
    return (
      nodes === "3" &&
      peers.every(({ output }) => output.replaceAll(":", "").includes(`NETWORK-STATE ${hash} (consistent)`))
    );
  };
  await expect.poll(agreed, { timeout: 60_000 }).toBe(true);
});
