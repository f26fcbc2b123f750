/** The nodes' configurations. One secret serves wherever it may, so that any changed packet can be signed again. */
import { SEC_SECRET } from "../../support/arbitraries.ts";
import { KEY } from "../../support/peer.ts";

export const address = (host: number): string => `192.0.2.${host}`;
export const fingerprintOf = (host: number): string => String(host).repeat(64);

export const DOMAIN = "ms.test";

const SPACE = ["10.0.0.0/8", "2001:db8::/32"];
const OTHER_KINDS = ["[7]0.0.0.0/0", "00:00:00:00:00:00/1", "'a'", "(*, 232.0.0.0/8)", "(*, ff00::/8)"];

const COMMON = {
  sites: [
    { name: "campus", key: KEY, prefixes: [...SPACE, ...OTHER_KINDS] },
    { name: "old", key: KEY, prefixes: ["128.0.0.0/2"], legacy: true },
  ],
  "register-interval": "2s",
  pubsub: { key: KEY },
};

const PUSH = { mode: "push", group: "233.252.1.1", key: KEY, seeds: [address(1)] };
const PULL = { mode: "pull", domain: DOMAIN, modulus: 2, "lookup-lengths": { "10.0.0.0/8": 16 } };

/** As the node at host `n` has them. */
export function settingsAt(n: number) {
  const eids = [`10.${n}.0.0/24`, { prefix: `2001:db8:${n}::/48`, "proxy-reply": false }, "(*, 232.1.1.1)"];
  const own = { ...COMMON, rloc: address(n), eids };
  const lispSec = { key: SEC_SECRET, mode: n === 2 ? "require" : "protect", "clear-otk-from": [address(5)] };
  const tunnel = { routes: SPACE, pitr: n === 3, petr: n === 3, mtu: 1500 };
  return {
    push: { ...own, decent: PUSH },
    underlay: { ...own, decent: { ...PUSH, interface: "sim0" } },
    pull: { ...own, decent: PULL },
    client: { ...own, decent: { mode: "push", group: PUSH.group, seeds: PUSH.seeds, member: false } },
    securePush: { ...own, decent: PUSH, "lisp-sec": lispSec },
    securePull: { ...own, decent: PULL, "lisp-sec": lispSec },
    outsider: { ...own, "map-servers": [address(1)], pubsub: { key: KEY, subscribe: ["10.0.0.0/8"] } },
    tunnel: {
      ...own,
      "map-servers": [address(8)],
      tunnel,
      "rloc-probe": { interval: "1s", timeout: "200ms" },
    },
    server: { ...COMMON, rloc: address(n) },
    scsp: { ...COMMON, rloc: address(n), scsp: { key: KEY, peers: [address(1), address(2)] } },
    scspPush: { ...own, decent: PUSH, scsp: { key: KEY } },
    scspPull: { ...own, decent: PULL, scsp: { key: KEY } },
    dncp: { ...own, decent: PULL, dncp: { key: KEY, interface: "sim0" } },
    consensus: { ...own, decent: PUSH, dncp: { trust: "consensus", trusted: [1, 2, 7].map(fingerprintOf) } },
  };
}

/** For the configuration loader, with the blocks that no simulated node here has. */
export const SETTINGS = {
  ...settingsAt(1),
  layered: {
    ...settingsAt(1).push,
    layers: [{ name: "inner", group: "232.2.2.2", key: KEY, eids: ["10.9.0.0/24"], sites: COMMON.sites }],
    limits: { "per-source-rate": "off", registrations: 100 },
    http: "127.0.0.1:8342",
    nerd: {
      databases: [{ name: "nerd.example.net", sources: ["http://127.0.0.1:8343/"], anchor: "ca.pem" }],
    },
  },
};
