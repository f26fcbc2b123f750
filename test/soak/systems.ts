/** The two mapping systems of the soak, side by side on one LAN. */
import { serveZone } from "../../cli/lab/dns-server.ts";
import { ip } from "../../cli/lab/namespaces.ts";
import { PullHash } from "../../decent/pull/hash.ts";
import { setName } from "../../decent/pull/pull-directory.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { KEY } from "../support/peer.ts";
import type { Findings } from "./findings.ts";
import { Router } from "./router.ts";

const DOMAIN = "map-server.example";
const EID_SPACE = "10.0.0.0/8";
const BLOCK = 24;
/** For each set, its servers' places among the members. Some sets have no server that is never killed. */
const SETS = [
  [0, 1],
  [2, 3],
  [1, 2, 3],
];

const COMMON = {
  sites: [{ name: "soak", key: KEY, prefixes: [EID_SPACE] }],
  "lisp-sec": { key: "lookup-secret" },
  "register-interval": "4s",
  "registration-timeout": "12s",
};
const DNCP = { dncp: { key: "agree-secret" } };
const SCSP = { scsp: { key: "sync-secret" } };

export interface System {
  readonly name: string;
  /** The second byte of its EIDs starts here. */
  readonly base: number;
  /** The LISP-Decent nodes. */
  readonly members: readonly Router[];
  /** Those, and a plain xTR that uses two of them. */
  readonly routers: readonly Router[];
  /** Never killed, so that their memory can be watched. */
  readonly spared: readonly Router[];
  /** Each is the Map-Servers of some EIDs. */
  readonly sets: readonly (readonly Router[])[];
  /** Addresses of the soak's own that faults reach too. */
  readonly services: readonly string[];
  holdersOf(eid: string): readonly Router[];
}

/** Gives the soak itself one more address on the LAN. */
export function ownAddress(host: number): string {
  const address = `198.51.100.${host}`;
  ip(["address", "add", `${address}/24`, "dev", "lan"]);
  return address;
}

const addressesOf = (routers: readonly Router[]): string[] => routers.map(({ address }) => address);

function makeMembers(name: string, count: number, host: number, findings: Findings): Router[] {
  return Array.from({ length: count }, (_, n) => new Router(`${name}-${n + 1}`, host + n + 1, findings));
}

function makeOutsider(name: string, host: number, servers: readonly Router[], findings: Findings): Router {
  const outsider = new Router(`${name}-xtr`, host, findings);
  outsider.configure({ ...COMMON, "map-servers": addressesOf(servers) });
  return outsider;
}

export function makePush(findings: Findings): System {
  const members = makeMembers("push", 4, 10, findings);
  const seeds = addressesOf(members.slice(1, 2));
  const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds };
  for (const member of members) member.configure({ ...COMMON, ...DNCP, ...SCSP, decent });
  const outsider = makeOutsider("push", 19, members.slice(2), findings);
  return {
    name: "push",
    base: 0,
    members,
    routers: [...members, outsider],
    spared: [...members.slice(0, 1), outsider],
    sets: [members],
    services: [],
    holdersOf: () => members,
  };
}

export async function makePull(findings: Findings): Promise<System> {
  const members = makeMembers("pull", 5, 20, findings);
  const sets = SETS.map((places) => members.filter((_, place) => places.includes(place)));
  const dns = ownAddress(53);
  const zone = new Map(sets.map((set, index) => [setName(index, DOMAIN), addressesOf(set).map(parseIp)]));
  await serveZone(parseIp(dns), zone, 53);
  const modulus = sets.length;
  const decent = {
    mode: "pull",
    domain: DOMAIN,
    modulus,
    "lookup-lengths": { [EID_SPACE]: BLOCK },
    "dns-servers": [dns],
    "dns-refresh": "10s",
  };
  for (const member of members) member.configure({ ...COMMON, ...DNCP, ...SCSP, decent });
  const lookupLengths = [{ range: parseEid(EID_SPACE), length: BLOCK }];
  const hash = new PullHash({ modulus, hash: "rfc9962", lookupLengths });
  const holdersOf = (eid: string): Router[] => sets[hash.blockOf(parseEid(eid)).index] ?? [];
  const gateways = members.slice(3);
  return {
    name: "pull",
    base: 128,
    members,
    routers: [...members, makeOutsider("pull", 29, gateways, findings)],
    // A Map-Server, and the member that is in no set.
    spared: [...members.slice(0, 1), ...members.slice(-1)],
    sets,
    services: [dns],
    holdersOf,
  };
}
