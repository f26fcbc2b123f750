import { expect, test } from "vitest";
import { NamespaceLab } from "../support/namespaces.ts";
import { SITES } from "../support/peer.ts";

test.for(["ipv4", "ipv6"])(
  "tshark finds nothing malformed between real nodes over %s",
  async (family, context) => {
    const lab = new NamespaceLab(context);
    const [a, b] = [lab.router("a", 1), lab.router("b", 2)];
    const capture = await lab.capture("underlay");
    const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: [a[family]] };
    await a.start({ rloc: a[family], sites: SITES, eids: ["2001:db8:1::/48"], decent });
    const second = await b.start({
      rloc: b[family],
      sites: SITES,
      eids: [{ prefix: "10.2.0.0/24", "proxy-reply": false }],
      decent,
    });
    await expect.poll(() => a.lig("10.2.0.1", a[family])).toBe(b[family]);
    await expect.poll(() => a.lig("2001:db8:1::1", b[family])).toBe(a[family]);
    await second.end();
    const types = async () => new Set((await capture.read("lisp", "lisp.type")).flat());
    await expect.poll(types).toEqual(new Set(["2", "3", "4", "8,1"]));
    expect(await capture.read("!lisp || data || _ws.malformed || _ws.expert.severity >= warning")).toEqual(
      [],
    );
  },
);
