/** The lab that `lab up` builds: two LISP sites, a PxTR, and a host that knows nothing of LISP. */
import { setName } from "../../decent/pull/pull-directory.ts";
import { parseIp } from "../../wire/ip.ts";
import type { Zone } from "./dns-server.ts";

export type LabMode = "push" | "pull";

export interface LabKind {
  readonly mode: LabMode;
  /** The non-LISP host has no default route, and learns the sites' prefixes from the PxTR by BGP. */
  readonly bgp?: boolean;
}

interface Router {
  readonly name: string;
  readonly rlocs: readonly [ipv4: string, ipv6: string];
  /** The host behind it, and the first parts of the addresses on their link. */
  readonly host: string;
  readonly lan: readonly [ipv4: string, ipv6: string];
  readonly proxy: boolean;
}

export const SWITCH = "switch";
export const DNS_ADDRESS = "198.51.100.53";
const DOMAIN = "map-server.example";
const EID_SPACE = ["10.0.0.0/8", "fd00::/16"];
export const EXPORT_TABLE = 100;

export const PXTR: Router = {
  name: "pxtr",
  rlocs: ["198.51.100.3", "2001:db8:f::3"],
  host: "outside",
  lan: ["203.0.113.", "2001:db8:e::"],
  proxy: true,
};

export const ROUTERS: readonly Router[] = [
  {
    name: "xtr1",
    rlocs: ["198.51.100.1", "2001:db8:f::1"],
    host: "host1",
    lan: ["10.1.0.", "fd00:1::"],
    proxy: false,
  },
  {
    name: "xtr2",
    rlocs: ["198.51.100.2", "2001:db8:f::2"],
    host: "host2",
    lan: ["10.2.0.", "fd00:2::"],
    proxy: false,
  },
  PXTR,
];

const eidsOf = ({ lan, proxy }: Router): string[] => (proxy ? [] : [`${lan[0]}0/24`, `${lan[1]}/64`]);

export const SITE_PREFIXES = ROUTERS.flatMap(eidsOf);

export const MACHINES = [SWITCH, ...ROUTERS.flatMap(({ name, host }) => [name, host])];

export const ZONE: Zone = new Map(
  [0, 1].map((index) => [
    setName(index, DOMAIN),
    ROUTERS.slice(index, index + 2).map(({ rlocs }) => parseIp(rlocs[0])),
  ]),
);

/** For each machine, the `ip` commands that set it up. The switch's come first. */
export function wiring(
  namespaceOf: (machine: string) => string,
  { bgp }: LabKind,
): [machine: string, commands: string[]][] {
  const addresses = (device: string, ipv4: string, ipv6: string): string[] => [
    `address add ${ipv4}/24 dev ${device}`,
    `address add ${ipv6}/64 dev ${device} nodad`,
    `link set ${device} up`,
  ];
  const ports = ROUTERS.map(
    ({ name }) => `link add ${name} up master underlay type veth peer name wan netns ${namespaceOf(name)}`,
  );
  return [
    [SWITCH, ["link add underlay up type bridge", `address add ${DNS_ADDRESS}/24 dev underlay`, ...ports]],
    ...ROUTERS.flatMap(({ name, rlocs, host, lan: [ipv4, ipv6], proxy }): [string, string[]][] => [
      [
        name,
        [
          `link add lan type veth peer name eth0 netns ${namespaceOf(host)}`,
          ...addresses("wan", ...rlocs),
          ...addresses("lan", `${ipv4}1`, `${ipv6}1`),
        ],
      ],
      [
        host,
        [
          ...addresses("eth0", `${ipv4}2`, `${ipv6}2`),
          ...(proxy && bgp ? [] : [`route add default via ${ipv4}1`, `route add default via ${ipv6}1`]),
        ],
      ],
    ]),
  ];
}

export function settingsOf(router: Router, { mode, bgp }: LabKind, key: string): object {
  const { rlocs, proxy } = router;
  const petrs = [PXTR.rlocs[0]];
  const push = {
    mode,
    group: "233.252.1.1",
    key: `group-${key}`,
    seeds: ROUTERS.slice(0, 1).map((first) => first.rlocs[0]),
  };
  const pull = {
    mode,
    domain: DOMAIN,
    modulus: ZONE.size,
    "lookup-lengths": { "10.0.0.0/8": 24, "fd00::/16": 64 },
    "dns-servers": [DNS_ADDRESS],
  };
  const pubsub = { key: `pubsub-${key}`, ...(proxy && { subscribe: SITE_PREFIXES }) };
  return {
    rloc: rlocs,
    sites: [{ name: "lab", key, prefixes: EID_SPACE }],
    eids: eidsOf(router),
    decent: mode === "push" ? push : pull,
    // In pull mode no router has the whole table, so the PxTR subscribes to the prefixes that it is to announce.
    ...(bgp && mode === "pull" && { pubsub }),
    tunnel: proxy
      ? { routes: EID_SPACE, pitr: true, petr: true, ...(bgp && { "export-table": EXPORT_TABLE }) }
      : { routes: ["0.0.0.0/0", "::/0"], "use-petr": petrs },
  };
}
