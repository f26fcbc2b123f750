/** The checks of the traffic itself: the kernel's routes for it, the packets that are lost, and the paths. */

import { isShared } from "../../config/tunnel.ts";
import type { KernelWay } from "../../host/inspector.ts";
import type { LispNode } from "../../node/node.ts";
import type { Path } from "../../peer/path.ts";
import type { Mapping } from "../../store/mapping.ts";
import type { Eid } from "../../wire/eid.ts";
import { covers, isIpEid, overlaps } from "../../wire/eid.ts";
import { formatEid } from "../../wire/eid-text.ts";
import { CONTROL_PORT, formatIp } from "../../wire/ip.ts";
import type { Loss } from "../../xtr/data/losses.ts";
import { type Finding, loss, note, problem, RECENT } from "./finding.ts";
import { sysctl } from "./machine.ts";
import { natAdvice } from "./nat.ts";
import { firstOf } from "./sample.ts";

export function addressText(eid: Eid): string {
  return formatEid(eid).replace(/\/\d+$/, "");
}

export function describeWay(way: KernelWay): string {
  return way.kind === "device"
    ? `routes it to ${way.device}`
    : way.kind === "local"
      ? "has that address itself"
      : "has no route for it";
}

/** The kernel's routes back to the hosts that are sending here. */
function* checkReturn({ dataPlane, config, systems, host: { inspector } }: LispNode): Generator<Finding> {
  const tunnel = config.tunnels.find(isShared);
  if (!tunnel || !inspector) return;
  const { device, routes } = tunnel;
  const filter = Math.max(
    ...["all", device].map((name) => inspector.setting("ipv4", "conf", name, "rp_filter") ?? 0),
  );
  for (const source of firstOf(dataPlane?.solicitor.sourcesWithin(RECENT) ?? []).filter(
    ({ iid }) => iid === 0,
  )) {
    const way = inspector.route(source.bytes);
    if (way.kind === "device" && way.device === device) continue;
    const isMapped = Boolean(systems.answering(source).routes.find(source)?.hops.length);
    if (isMapped && routes.length > 0 && !routes.some((route) => covers(route, source)))
      yield loss(
        "routing",
        addressText(source),
        `its packets come through the tunnel, but the kernel ${describeWay(way)}; add its prefix to tunnel.routes`,
      );
    else if (filter === 1 && source.bytes.length === 4)
      yield loss(
        "routing",
        addressText(source),
        `rp_filter drops its packets from ${device}, since the kernel ${describeWay(way)}; run "${sysctl(["ipv4", "conf", device, "rp_filter"], 2)}"`,
      );
    else continue;
    return;
  }
}

/** The kernel's routes for the prefixes that other routers have registered here. */
function* checkRemote({ config, systems, host: { inspector } }: LispNode): Generator<Finding> {
  const tunnel = config.tunnels.find(isShared);
  if (!tunnel || !inspector || tunnel.routes.length === 0) return;
  const isRemote = ({ eid }: Mapping): boolean =>
    eid.iid === 0 && isIpEid(eid) && !systems.all.some(({ etr }) => etr.match(eid));
  const remote = systems.all
    .flatMap(({ store }) => firstOf(store.list("registered")))
    .filter(isRemote)
    .map(({ eid }) => eid);
  const routed = remote.filter((eid) => tunnel.routes.some((route) => overlaps(route, eid)));
  const sites = systems.all.flatMap(({ config: system }) => system.sites.flatMap(({ prefixes }) => prefixes));
  if (remote[0] && !sites.some((prefix) => tunnel.routes.some((route) => overlaps(route, prefix))))
    yield loss(
      "routing",
      formatEid(remote[0]),
      "tunnel.routes covers neither this nor any other prefix of the sites; correct it",
    );
  for (const eid of routed) {
    const way = inspector.route(eid.bytes);
    // A route through a gateway may be a private line that is meant to be used instead.
    if (way.kind !== "device" || way.hasGateway || way.device === tunnel.device) continue;
    yield loss(
      "routing",
      formatEid(eid),
      `another router registers it, but it is also a subnet on ${way.device}, where its traffic goes; renumber one of the two`,
    );
    return;
  }
}

function isMended({ systems }: LispNode, { kind, source, destination }: Loss): boolean {
  if (kind === "not-an-eid") return systems.all.some(({ etr }) => etr.match(source));
  const route = systems.answering(destination).routes.find(destination);
  return kind === "no-answer" ? route !== undefined : kind !== "came-back" && Boolean(route?.hops.length);
}

function describeLoss({ systems }: LispNode, { kind, source, destination }: Loss): Finding {
  const [from, to] = [addressText(source), addressText(destination)];
  switch (kind) {
    case "not-an-eid":
      return (systems.all.some(({ sites }) => sites.spaceOf(source)) ? loss : note)(
        "mapping",
        from,
        `its packets to ${to} are not tunnelled, since it is in none of this router's eids; add its prefix there`,
      );
    case "came-back":
      return loss(
        "routing",
        to,
        "this router registers it, but the kernel routes its packets back into the tunnel; add a route to it, or correct eids",
      );
    case "no-answer":
      return loss(
        "mapping",
        to,
        `no Map-Resolver answers the lookup; check that they run, that UDP port ${CONTROL_PORT} is open, and that the lisp-sec keys are the same`,
      );
    case "no-locator":
      return loss(
        "mapping",
        to,
        "its mapping has no locator that this router can use; the two routers need an address family in common, and a priority below 255",
      );
    case "unregistered":
      return note("mapping", to, `${from} sends to it, and no router registers it`);
  }
}

/** What is wrong with a path that is down. */
export function pathFault({ from, to, dataBlocked, traffic: { sendError } }: Path): string {
  const source = formatIp(from);
  if (sendError === "EPERM")
    return `this machine's firewall refuses packets to it from ${source}; allow UDP ports 4341 and 4342 out`;
  if (sendError?.endsWith("UNREACH"))
    return `this machine has no route to it from ${source}; give the uplink a default route`;
  if (dataBlocked)
    return `from ${source} it answers on UDP port 4342 and not on 4341; open that port in the firewalls between`;
  return `it does not answer RLOC-probes from ${source}: ${natAdvice([from], to)}its node or its link is down, or UDP ports 4341 and 4342 are blocked`;
}

export const NO_TUNNEL =
  "it registers EIDs and has no tunnel, so it drops their packets; add a tunnel block there";

function* checkPaths({ dataPlane, context: { clock } }: LispNode): Generator<Finding> {
  const isRecent = (time: number): boolean => clock.now() - time < RECENT;
  for (const path of dataPlane?.reachability.paths ?? []) {
    const { from, to, state, noTunnel, mtu, probedMtu, traffic } = path;
    if (state === "down")
      yield (isRecent(traffic.lostAt) ? loss : problem)("path", formatIp(to), pathFault(path));
    else if (noTunnel && isRecent(traffic.sentAt)) yield loss("path", formatIp(to), NO_TUNNEL);
    else if (probedMtu < mtu)
      yield note(
        "path",
        formatIp(to),
        `from ${formatIp(from)}, packets over ${probedMtu} bytes are lost without an ICMP error, so the node keeps to that size`,
      );
  }
}

/** The faults of this router's own routing. */
export function* checkRoutes(node: LispNode): Generator<Finding> {
  if (!node.dataPlane) return;
  yield* checkRemote(node);
  yield* checkReturn(node);
}

/** What becomes of the packets. These are often the effect of another finding. */
export function* checkTraffic(node: LispNode): Generator<Finding> {
  yield* checkPaths(node);
  for (const each of node.dataPlane?.losses.within(RECENT) ?? [])
    if (!isMended(node, each)) yield describeLoss(node, each);
  for (const [device, { routes, cutOff }] of node.dataPlane?.exports ?? []) {
    if (routes.problem) yield loss("routing", device, `export-table is incomplete: ${routes.problem}`);
    if (cutOff.isCutOff)
      yield loss(
        "routing",
        device,
        "no other router can be reached, so export-table is empty; check the uplink",
      );
  }
}
