// Simulated nodes behind a real HTTP listener on loopback.

import { get } from "node:http";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { serveStatus } from "../../admin/http/status.ts";
import { NO_OWNER } from "../../store/owner.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";

export const GROUP_KEY = "group-secret";
export const TIMEOUT = 180_000;
export const address = (n) => `192.0.2.${n}`;

/** Markup, quotes, a line break, ESC, the C1 control CSI, and a right-to-left override. */
export const HOSTILE = `<script>alert(1)</script><img src="//127.0.0.1:9/x">'"\n\x1b[2J\x9b\u202e`;
/** Anything but a line feed that a terminal would obey. */
export const CONTROLS = /(?!\n)[\p{C}\p{Zl}\p{Zp}]/u;

export function request(url, options = {}) {
  return new Promise((resolve, reject) => {
    const answer = async (response) =>
      resolve({ status: response.statusCode, headers: response.headers, body: await text(response) });
    get(url, { agent: false, ...options }, answer).on("error", reject);
  });
}

/** `simulated.node` is read for each request. */
export async function serve(simulated) {
  const { url, close } = await serveStatus({ ip: parseIp("127.0.0.1"), port: 0 }, () => simulated.node);
  onTestFinished(close);
  return { url, get: (path, options) => request(url + path, options) };
}

export async function read(simulated, path) {
  return (await serve(simulated)).get(path);
}

/** The value of each series, by its name and labels. */
export function seriesIn(body) {
  return Object.fromEntries(
    [...body.matchAll(/^(\w.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

export function member(sim, n, more = {}, seeds = n > 1 ? [address(1)] : []) {
  const decent = { mode: "push", group: "233.252.1.1", key: GROUP_KEY, seeds };
  return sim.start({ rloc: address(n), sites: SITES, eids: [`10.${n}.0.0/24`], decent, ...more });
}

export function pushGroup(count, more = {}) {
  const sim = new Sim();
  const nodes = range(count, 1).map((n) => member(sim, n, more));
  sim.run(5000);
  return { sim, nodes };
}

/** `sets` lists the hosts of each set. Host 1 has a prefix that lies in every set. */
export function pullSystem(sets, more = (_n) => ({})) {
  const sim = new Sim();
  for (const [index, hosts] of sets.entries()) sim.publish(`${index}.ms.test`, ...hosts.map(address));
  const decent = {
    mode: "pull",
    domain: "ms.test",
    modulus: sets.length,
    "lookup-lengths": { "10.0.0.0/8": 24 },
  };
  const start = (n, settings = {}) =>
    sim.start({
      rloc: address(n),
      sites: SITES,
      eids: [`10.${n}.0.0/${n === 1 ? 16 : 24}`],
      decent,
      ...more(n),
      ...settings,
    });
  const nodes = [...new Set(sets.flat())].sort((a, b) => a - b).map((n) => start(n));
  sim.run(10_000);
  return { sim, nodes, start, decent };
}

/** A core of two, and a layer of two. `edge` is in the layer, and uses the core from outside. */
export function layered(name = "west") {
  const sim = new Sim();
  const sites = [...SITES, { name: "layers", key: "layers-secret", prefixes: ["(*, 233.252.2.2)"] }];
  const core = [1, 2].map((n) => member(sim, n, { sites }));
  const decent = { mode: "push", group: "233.252.1.1", member: false, seeds: [address(1)] };
  const layer = (n) => ({
    name,
    group: "233.252.2.2",
    key: "layer-secret",
    sites: SITES,
    eids: [`10.${n}.0.0/24`],
  });
  sim.run(100);
  const [edge] = [11, 12].map((n) => sim.start({ rloc: address(n), sites, decent, layers: [layer(n)] }));
  sim.run(5000);
  return { sim, core, edge };
}

/** Puts `count` host routes from 10.0.0.0 on straight into a node's store. */
export function fill({ system }, count, origin = "registered") {
  const model = record("10.0.0.0/32", "198.51.100.7");
  for (let n = 0; n < count; n++) {
    const eid = { ...model.eid, bytes: Uint8Array.of(10, n >> 16, n >> 8, n) };
    system.store.put({
      origin,
      owner: NO_OWNER,
      record: { ...model, eid },
      merge: false,
      proxy: true,
      expires: 1e7,
    });
  }
}

/** A node that has been told hostile names in every way that it can be. */
export function besieged() {
  const sim = new Sim();
  const sites = [{ ...SITES[0], name: HOSTILE, prefixes: ["10.0.0.0/8", "'host'"] }];
  const [node, other] = [1, 2].map((n) => member(sim, n, { sites, dncp: { key: "agree-secret" } }));
  const { dncp } = other.node;
  const honest = dncp.self.bind(dncp);
  dncp.self = () => {
    const self = honest();
    return { ...self, version: HOSTILE, settings: new Map([...self.settings, ["mode", HOSTILE]]) };
  };
  sim.run(20_000);
  const name = { kind: "name", bytes: new TextEncoder().encode(HOSTILE) };
  const peer = sim.peer(address(99));
  peer.register(node, record(`'host${HOSTILE}'`, name));
  peer.register(node, { ...record("10.0.0.0/8", address(99)), eid: parseEid(`'${HOSTILE}'`) });
  peer.register(node, record("10.9.0.0/24", address(99)), { key: "wrong" });
  return node;
}
