import { expect, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { SITES } from "../support/peer.ts";

test.for(["ipv4", "ipv6"])("DNCP nodes find each other by %s multicast alone", async (family, context) => {
  const lab = new NamespaceLab(context);
  const routers = [1, 2, 3].map((n) => lab.router(`r${n}`, n));
  for (const router of routers) await expect.poll(() => router.ip("-brief link show eth0")).toMatch(/ UP /);
  const nodes = await Promise.all(
    routers.map((router) =>
      router.start({ rloc: router[family], sites: SITES, dncp: { key: "agree-secret", interface: "eth0" } }),
    ),
  );
  for (const node of nodes) await expect.poll(() => node.show("agreement")).toHaveLength(3);
});
