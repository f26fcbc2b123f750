import { expect, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { SITES } from "../support/peer.ts";
import { allRegistered } from "../support/processes.ts";

test.for([
  ["ipv4", "233.252.1.1", "ip.dst"],
  ["ipv6", "ff05::4342", "ipv6.dst"],
  ["ipv6", "ff02::4342", "ipv6.dst"],
])(
  "three namespaces converge over %s underlay multicast to %s",
  async ([family, group, destination], context) => {
    const lab = new NamespaceLab(context);
    const hosts = [1, 2, 3].map((n) => lab.router(`r${n}`, n));
    // The default route leads elsewhere, so only the chosen interface can carry the group.
    for (const [index, host] of hosts.entries()) {
      lab
        .connect(host, "eth1", `other${index}`, "203.0.113.1/24", "2001:db8:e::1/64")
        .ip("route add default dev eth1");
      host.ip("-6 route add multicast ff00::/8 dev eth1 table local metric 1");
    }
    const decent = { mode: "push", group, key: "group-secret", interface: "eth0" };
    const nodes = [];
    for (const [index, host] of hosts.entries()) {
      nodes.push(
        await host.start({ rloc: host[family], sites: SITES, eids: [`10.${index}.0.0/24`], decent }),
      );
    }
    for (const host of hosts) {
      for (const [index, owner] of hosts.entries())
        await expect.poll(() => host.lig(`10.${index}.0.1`, host[family])).toBe(owner[family]);
    }
    await allRegistered(nodes);

    const capture = await lab.capture("underlay");
    await hosts[0].cli("eid", "add", "10.9.0.0/24", "-c", nodes[0].file);
    await allRegistered(nodes);
    const about = "lisp.mapping.eid.ipv4 == 10.9.0.0";
    await expect.poll(() => capture.read(`lisp.type == 4 && ${about}`)).toHaveLength(2);
    expect(await capture.read(`lisp.type == 3 && ${about}`, destination)).toEqual([[group]]);
  },
);

test("check names an interface that does not exist", async (context) => {
  const lab = new NamespaceLab(context);
  const host = lab.router("r1", 1);
  const file = lab.write("node.yaml", {
    rloc: host.ipv4,
    decent: { mode: "push", group: "233.252.1.1", key: "k", interface: "eth9" },
  });
  expect(await host.cli("check", "-c", file)).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/6:14 decent.interface: .*no interface eth9/),
  });
});
