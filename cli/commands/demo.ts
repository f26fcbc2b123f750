import type { Topic } from "../../admin/topics.ts";
import { view } from "../../admin/views.ts";
import { setName } from "../../decent/pull/pull-directory.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { CONTROL_PORT, parseEndpoint, parseIp } from "../../wire/ip.ts";
import { type LabNode, LoopbackLab } from "../lab/loopback.ts";
import { holdsWithin } from "../lab/wait.ts";
import { indent, print } from "../output.ts";
import { interrupted } from "../signals.ts";
import { ligLines, query } from "./lig.ts";
import { renderRows } from "./show.ts";
import { assignRoundRobin } from "./zone/assign-servers.ts";

const WAIT_LIMIT = 10_000;
const DOMAIN = "map-server.example";

async function until(what: string, condition: () => boolean): Promise<void> {
  if (!(await holdsWithin(WAIT_LIMIT, condition)))
    throw new Error(`the demo failed: it waited in vain for ${what}`);
}

function isRegistered({ node }: LabNode): boolean {
  return [...node.systems.core.registrar.list()].every(({ state }) => state === "registered");
}

async function show(topic: Topic, at: LabNode): Promise<void> {
  await print(
    `$ lisp-decent show ${topic} -c ${at.file}`,
    ...indent(renderRows(topic, [...view(at.node, topic)])),
    "",
  );
}

/**
 * Does a real lookup over UDP. The answer must have `owner` as its locator, or no locator if `owner` is
 * undefined.
 */
async function lookUp(eid: string, at: LabNode, owner: LabNode | undefined): Promise<void> {
  const result = await query(parseEid(eid), parseEndpoint(at.address, CONTROL_PORT));
  await print(`$ lisp-decent lig ${eid} --resolver ${at.address}`, ...indent(ligLines(result)), "");
  if (result.records[0]?.locators[0]?.address !== owner?.address) {
    throw new Error(`the demo failed: ${eid} should resolve to ${owner?.address ?? "nothing"}`);
  }
}

function sitesOf(lab: LoopbackLab): object[] {
  return [{ name: "campus", key: lab.key, prefixes: ["10.0.0.0/8", "2001:db8::/32"] }];
}

async function pushDemo(lab: LoopbackLab): Promise<LabNode> {
  await print("PUSH: four routers, each told only of the one before it, and no central server.", "");
  const member = (n: number): Promise<LabNode> =>
    lab.start(`push-${n}`, n, {
      sites: sitesOf(lab),
      eids: [`10.${n}.0.0/24`, `2001:db8:${n}::/48`],
      decent: {
        mode: "push",
        group: "233.252.1.1",
        key: `group-${lab.key}`,
        seeds: n > 1 ? [lab.address(n - 1)] : [],
      },
    });
  const nodes = [await member(1), await member(2), await member(3), await member(4)] as const;
  const [first, , third, last] = nodes;
  // Each registers two EIDs and its membership.
  await until("the group to form", () =>
    nodes.every(({ node }) => node.systems.core.store.size("registered") === 12),
  );
  await show("members", first);
  await lookUp("10.4.0.9", first, last);
  await lookUp("2001:db8:1::9", last, first);
  await print(`The router at ${third.address} stops, and withdraws its prefixes from every member.`, "");
  await lab.stop(third);
  await lookUp("10.3.0.9", first, undefined);
  return first;
}

async function pullDemo(lab: LoopbackLab): Promise<LabNode> {
  await print("PULL: four routers share the table. A prefix's hash names its Map-Servers in DNS.", "");
  const hosts = [11, 12, 13, 14];
  const sets = assignRoundRobin(
    hosts.map((host) => parseIp(lab.address(host))),
    2,
    2,
  );
  const dns = await lab.serveDns(new Map(sets.map((servers, index) => [setName(index, DOMAIN), servers])));
  const decent = {
    mode: "pull",
    domain: DOMAIN,
    modulus: 2,
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": [dns],
  };
  const router = (host: number): Promise<LabNode> =>
    lab.start(`pull-${host}`, host, {
      sites: sitesOf(lab),
      eids: [`10.${host}.0.0/24`, `10.${host}.1.0/24`],
      decent,
    });
  const nodes = await Promise.all([router(11), router(12), router(13), router(14)]);
  const [first, , , last] = nodes;
  await until("every prefix to register", () => nodes.every(isRegistered));
  await show("sets", first);
  await show("mappings", first);
  await show("mappings", last);
  for (const eid of ["10.14.0.9", "10.14.1.9"]) await lookUp(eid, first, last);
  return first;
}

export async function demo({ keep }: { readonly keep?: boolean }): Promise<void> {
  const signal = interrupted();
  const lab = await LoopbackLab.create({ pages: keep });
  try {
    const [push, pull] = [await pushDemo(lab), await pullDemo(lab)];
    if (!keep) {
      await print(
        'Both work. "lisp-decent demo --keep" leaves them running, and "lisp-decent init" starts your own.',
      );
      return;
    }
    await print(
      "Both are running; Ctrl-C stops them. Their status pages are at:",
      `  push  ${push.page}`,
      `  pull  ${pull.page}`,
      "In another terminal, try:",
      `  lisp-decent eid add 10.99.0.0/24 -c ${push.file}`,
      `  lisp-decent lig 10.99.0.1 --resolver ${lab.address(2)}`,
      `  lisp-decent show registrations -c ${pull.file}`,
    );
    await signal;
  } finally {
    await lab.close();
  }
}
