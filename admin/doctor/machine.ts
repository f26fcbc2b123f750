/** The checks of the machine itself: its addresses, interfaces, routes and settings. */

import { linkProblem } from "../../host/machine.ts";
import { namedInterfaces } from "../../node/named-interfaces.ts";
import type { LispNode } from "../../node/node.ts";
import { formatRloc } from "../../peer/rloc-setting.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { type Finding, loss, note, problem } from "./finding.ts";
import { localSubnets } from "./lans.ts";

function* checkInterfaces({ rlocs, config, systems, host: { machine } }: LispNode): Generator<Finding> {
  const ofRloc = rlocs.statuses.some(({ state }) => state === "up") ? problem : loss;
  for (const { setting, state, problem: cause } of rlocs.statuses) {
    const mend =
      state === "absent"
        ? "; correct rloc, or bring the uplink up"
        : state === "no-carrier"
          ? "; check its cable and its modem"
          : "";
    if (cause) yield ofRloc("rloc", formatRloc(setting), `${cause}${mend}`);
  }
  const ofEids = new Set<string | undefined>();
  for (const {
    config: { eids },
    eidInterfaces,
  } of systems.all) {
    for (const options of eids) {
      const cause = eidInterfaces.problemOf(options);
      ofEids.add(options.interface);
      if (cause)
        yield loss(
          "interface",
          formatEid(options.eid),
          `it is not registered, because ${cause}; correct its interface, or bring that up`,
        );
    }
  }
  for (const name of new Set(namedInterfaces(config).map((each) => each.name))) {
    const cause = ofEids.has(name) ? undefined : linkProblem(name, machine.links);
    if (cause) yield problem("interface", name, `${cause}; correct the name, or bring it up`);
  }
}

function* checkForwarding(node: LispNode): Generator<Finding> {
  const { inspector, machine } = node.host;
  const lans = localSubnets(node);
  const proxied = node.config.tunnels
    .filter(({ pitr, petr }) => pitr || petr)
    .flatMap(({ routes }) => routes);
  const sizes = new Set([
    ...lans.map(({ address }) => address.length),
    ...proxied.map(({ bytes }) => bytes.length),
  ]);
  const settings = [
    ...(sizes.has(4) ? [["ipv4", "ip_forward"]] : []),
    ...(sizes.has(16) ? [["ipv6", "conf", "all", "forwarding"]] : []),
    ...(inspector?.setting("ipv4", "ip_forward") === 0 ? [] : lans).flatMap(({ link, address }) =>
      address.length === 4 ? [["ipv4", "conf", link, "forwarding"]] : [],
    ),
  ];
  for (const path of settings)
    if (inspector?.setting(...path) === 0)
      yield loss(
        "routing",
        "this node",
        `the kernel does not forward packets between the hosts and the tunnel; run "${sysctl(path, 1)}"`,
      );
  for (const link of new Set(lans.map((lan) => lan.link))) {
    const cause = linkProblem(link, machine.links);
    if (cause)
      yield loss(
        "interface",
        link,
        `${cause}, and its hosts are still registered; bring it up, or give their EID an interface`,
      );
  }
}

export function sysctl(path: readonly string[], value: number): string {
  return `sysctl -w net.${path.map((part) => part.replaceAll(".", "/")).join(".")}=${value}`;
}

function* checkSources({
  systems,
  config,
  eidSources: { hosts, persistent },
  host: { inspector, neighbours },
}: LispNode): Generator<Finding> {
  if (config.importTable && !inspector)
    yield loss(
      "routing",
      "import-table",
      "the node cannot read the kernel's tables here; that needs 64-bit Linux and the package koffi",
    );
  for (const [eid, cause] of persistent.problems)
    yield problem("registration", eid, `it was added with --persist, and ${cause}, or use "eid remove"`);
  if (hosts?.isFull)
    yield loss(
      "hosts",
      "this node",
      `it has ${config.limits.hosts} hosts, and registers no further one; raise limits.hosts`,
    );
  const discovered = systems.all.flatMap((system) => system.config.eids.filter(({ discover }) => discover));
  for (const { eid, interface: link = "" } of discovered) {
    const path = ["ipv6", "conf", link, "proxy_ndp"];
    if (eid.bytes.length === 16 && inspector?.setting(...path) === 0)
      yield loss(
        "hosts",
        formatEid(eid),
        `its hosts cannot reach those at other sites; run "${sysctl(path, 1)}"`,
      );
  }
  if (discovered.length > 0 && neighbours && !neighbours.canAnnounce)
    yield note(
      "hosts",
      "this node",
      "without CAP_NET_RAW it cannot announce that a host has left, so the LAN may take a minute to notice",
    );
}

export function* checkMachine(node: LispNode): Generator<Finding> {
  const { config, dataPlane, host } = node;
  yield* checkInterfaces(node);
  if (config.tunnels.length > 0 && !dataPlane)
    yield loss(
      "routing",
      "this node",
      "it has no tunnel device; that needs 64-bit Linux, the package koffi, and a transport other than dgram",
    );
  for (const cause of host.machine.problems)
    yield (dataPlane ? loss : problem)("routing", "this node", cause);
  if (dataPlane) yield* checkForwarding(node);
  yield* checkSources(node);
}
