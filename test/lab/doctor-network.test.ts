// Mistakes in the configurations, and faults between the routers, each of which `doctor` must name first.
import { test } from "vitest";
import { expectNamed } from "../support/mistakes.ts";
import { SITES } from "../support/overlay.ts";

const set = (site, settings) => Object.assign(site.settings, settings);
const blocked = ({ lab }) => lab.filter(lab.provider, "forward", "udp dport 4341 drop");

/** The provider gives the second router a private address, and translates it. */
function behindNat({ lab, b }) {
  b.router.ip("address add 192.168.1.2/32 dev wan0");
  lab.provider.ip(`route add 192.168.1.2 via ${b.router.wan0.ipv4}`);
  lab.filter(lab.provider, "nat", "ip saddr 192.168.1.2 masquerade");
  lab.filter(lab.provider, "forward", "ip daddr 192.168.1.2 ct state new drop");
  set(b, { rloc: "192.168.1.2" });
}

test.for(
  Object.entries({
    "the other router is dead": {
      after: ({ b }) => b.router.node.end("SIGKILL"),
      named: /198.18.2.2: it does not answer RLOC-probes/,
    },
    "the other router has no tunnel": {
      before: ({ b }) => set(b, { tunnel: undefined }),
      named: /198.18.2.2: it registers EIDs and has no tunnel/,
    },
    "the provider starts to block port 4341": {
      after: blocked,
      named: /answers on UDP port 4342 and not on 4341/,
    },
    "port 4341 is blocked from the start": {
      before: blocked,
      named: /198.18.2.2: it does not confirm .*UDP port 4341 to it is blocked/,
    },
    "another router has half of the LAN": {
      after: ({ b }) => b.router.cli("eid", "add", "10.1.0.128/25", "-c", b.router.node.file),
      named: /10.1.0.128\/25: 198.18.2.2 registers it, and it is part of the subnet on lan/,
    },
    "another router has the same prefix without merge": {
      before: ({ b }) => b.settings.eids.push("10.1.0.0/24"),
      named: /10.1.0.0\/24: 198.18.2.2 registers it too/,
    },
    "the other router is behind a NAT": {
      before: behindNat,
      named: /it registers the locator 192.168.1.2, so it is behind a NAT/,
    },
    "this router is behind a NAT": {
      before: behindNat,
      at: "b",
      named: /192.168.1.2 is a private address, so it is probably behind a NAT/,
    },
    "the LAN is not in eids": {
      before: ({ a }) => set(a, { eids: "10.11.0.0/24" }),
      named: /10.1.0.2: its packets to 10.2.0.2 are not tunnelled, since it is in none of this router's eids/,
    },
    "eids has a prefix that the router has no route to": {
      before: ({ b }) => b.settings.eids.push("10.22.0.0/24"),
      to: "10.22.0.2",
      at: "b",
      named: /10.22.0.2: this router registers it, but the kernel routes its packets back/,
    },
    "tunnel.routes is mistyped": {
      before: ({ a }) => set(a, { tunnel: { routes: "11.0.0.0/8" } }),
      named: /tunnel.routes covers neither this nor any other/,
    },
    "tunnel.routes lacks the other site": {
      before: ({ b }) => set(b, { tunnel: { routes: "10.3.0.0/16" } }),
      at: "b",
      named: /10.1.0.2: its packets come through the tunnel, but the kernel routes it to wan0/,
    },
    "the site's keys differ": {
      before: ({ b }) => set(b, { sites: [{ ...SITES[0], key: "another" }] }),
      named: /refused here lately: .*MAC/,
    },
    "the other router's only locator has priority 255": {
      before: ({ a, b }) => {
        set(a, { rloc: "wan0", decent: undefined });
        set(b, {
          rloc: [{ interface: "wan0", family: "ipv4", priority: 255 }],
          decent: undefined,
          "map-servers": a.router.wan0.ipv4,
        });
      },
      named: /its mapping has no locator that this router can use/,
    },
    "the Map-Resolver is down": {
      before: ({ a }) => set(a, { decent: undefined, "map-servers": "203.0.113.2" }),
      named: /203.0.113.2: it does not confirm .*UDP port 4342/,
    },
  }),
)("%s", ([, row], context) => expectNamed(row, context));
