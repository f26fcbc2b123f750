// A random network of six routers, for one seed.
import { bestMatch } from "../../../nerd/client/databases.ts";
import { covers } from "../../../wire/eid.ts";
import { record } from "../../support/peer.ts";
import { range } from "../../support/tools.ts";

const SPACE = ["10.0.0.0/8", "fd00::/16"];
const LAYER_GROUP = "233.252.2.2";
const SITES = [
  { name: "campus", key: "campus-secret", prefixes: [...SPACE, "(*, 232.0.0.0/8)", `(*, ${LAYER_GROUP})`] },
];
const GROUP = { mode: "push", group: "233.252.1.1" };

export const isIpv6 = (address) => address.includes(":");

export function dice({ random }) {
  const below = (count) => random.u32() % count;
  return { below, chance: (share) => random.fraction() < share, pick: (list) => list[below(list.length)] };
}

/** Routers 1 to 3 are the Map-Servers. Router 3 may lack IPv6, and then router 4 lacks IPv4. */
function addressesOf(n, families, secondUplink) {
  const ipv4 = families !== "ipv6" && !(families === "mixed" && n === 4);
  const ipv6 = families !== "ipv4" && !(families === "mixed" && n === 3);
  const first = [...(ipv4 ? [`192.0.2.${n}`] : []), ...(ipv6 ? [`2001:db8:f::${n}`] : [])];
  return secondUplink ? [...first, ipv4 ? `198.51.100.${n}` : `2001:db8:e::${n}`] : first;
}

/** The interface that has one of a router's addresses. */
export const uplinkOf = (address) => (/^(198|2001:db8:e)/.test(address) ? "wan1" : "wan0");

/** A router's interfaces. Those in `router.unplugged` have no carrier. */
export function linksOf({ addresses, unplugged }) {
  const link = (name) => ({
    addresses: addresses.filter((address) => uplinkOf(address) === name),
    working: !unplugged.has(name),
  });
  return { wan0: link("wan0"), wan1: link("wan1"), lan: link("lan") };
}

function reachable(from, routers) {
  const addresses = routers.flatMap((router) => router.addresses);
  return addresses.filter((address) => from.addresses.some((own) => isIpv6(own) === isIpv6(address)));
}

/** A NERD copy that lists where each router's own prefixes were at the start. */
function nerdCopy(routers) {
  const entries = routers.flatMap(({ homes, addresses }) => homes.map((home) => record(home, addresses)));
  const matches = entries.map((each) => ({ database: "homes", record: each }));
  const database = { match: (eid) => matches.find((each) => covers(each.record.eid, eid)) };
  return { match: (eid, live) => bestMatch([database], eid, live), list: () => [] };
}

export function makeNetwork(sim) {
  const { chance, pick, below } = dice(sim);
  const mode = pick(["push", "pull"]);
  const families = pick(["ipv4", "ipv6", "dual", "dual", "mixed"]);
  const [pubsub, scsp, dncp, lispSec, layer] = [0.35, 0.3, 0.15, 0.25, 0.3].map(chance);
  const interval = pick([10, 10, 20, 60]);
  const roles = mode === "push" ? ["member", "client", "outsider"] : ["client", "client", "outsider"];
  const routers = range(6, 1).map((n) => ({
    n,
    role: n <= 3 ? "server" : pick(roles),
    addresses: addressesOf(n, families, chance(0.25)),
    homes: [`10.${n}.0.0/24`, `fd00:${n}::/64`],
    proxyReply: n <= 3 || chance(0.7),
    /** The prefix behind its interface "lan". */
    lan: `10.${200 + n}.0.0/24`,
    byInterface: chance(0.5),
    unplugged: new Set(),
    machine: { clockError: 0, bypass: true },
  }));
  for (const router of routers) router.machine.links = linksOf(router);
  const servers = routers.slice(0, 3);
  // A member of the core would answer the core's clients from its layer too.
  for (const router of layer ? routers.slice(4) : [])
    Object.assign(router, { inLayer: true, role: router.role === "member" ? "client" : router.role });
  for (const router of routers) if (chance(0.1)) router.machine.nerd = nerdCopy(routers);

  const modulus = 1 + below(3);
  const sets = range(modulus).map((index) => servers.filter((_, n) => n !== (index + 2) % 3 || chance(0.3)));
  for (const [index, set] of sets.entries())
    sim.publish(`${index}.ms.test`, ...set.flatMap(({ addresses }) => addresses));
  const lengths = { "10.0.0.0/8": 24, "fd00::/16": 64 };
  const pull = { mode, domain: "ms.test", modulus, "lookup-lengths": lengths };

  function mappingSystem(router) {
    const seeds = reachable(router, servers.slice(0, 2));
    if (router.role === "outsider") return { "map-servers": seeds };
    if (mode === "pull") return { decent: pull };
    return {
      decent: {
        ...GROUP,
        seeds,
        ...(router.role === "client" ? { member: false } : { key: "group-secret" }),
      },
    };
  }

  function settingsOf(router) {
    const serves = router.role === "server" || router.role === "member";
    const hosts = [{ name: "hosts", key: "layer-hosts", prefixes: SPACE }];
    return {
      rloc: router.addresses.map((address) => ({
        ...(router.byInterface
          ? { interface: uplinkOf(address), family: isIpv6(address) ? "ipv6" : "ipv4" }
          : { address }),
        priority: address === router.preferred ? 1 : 2,
      })),
      sites: SITES,
      eids: [
        ...router.homes.map((prefix) => ({ prefix, "proxy-reply": router.proxyReply })),
        { prefix: router.lan, interface: "lan" },
      ],
      tunnel: { routes: [...SPACE, "232.0.0.0/8"] },
      "register-interval": interval,
      "registration-timeout": 3 * interval,
      ...mappingSystem(router),
      ...(pubsub && { pubsub: { key: "pubsub-secret" } }),
      ...(lispSec && { "lisp-sec": { key: "lookup-secret" } }),
      ...(scsp && serves && { scsp: { key: "sync-secret" } }),
      ...(dncp && serves && { dncp: { key: "agreement-secret" } }),
      ...(router.inLayer && {
        layers: [{ name: "west", group: LAYER_GROUP, key: "layer-secret", sites: hosts }],
      }),
    };
  }

  const summary = JSON.stringify({ mode, families, pubsub, scsp, dncp, lispSec, interval });
  const layout = routers.map(
    ({ n, role, addresses, inLayer, proxyReply, machine, byInterface }) =>
      `${n}: ${role} ${addresses} ${inLayer ? "layer " : ""}${proxyReply ? "" : "no-proxy "}${byInterface ? "by-interface " : ""}${machine.nerd ? "nerd" : ""}`,
  );
  const setList = mode === "pull" ? [`sets ${sets.map((set) => set.map(({ n }) => n).join("+"))}`] : [];
  return {
    routers,
    mode,
    families,
    interval: interval * 1000,
    settingsOf,
    description: [summary, ...layout, ...setList],
  };
}
