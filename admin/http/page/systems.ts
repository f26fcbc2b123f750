/**
 * A section for each mapping system that the node is in: its picture, its routers and its SCSP neighbours.
 */
import type { PullDirectory } from "../../../decent/pull/pull-directory.ts";
import type { ScspServer } from "../../../mapserver/scsp/scsp-server.ts";
import type { LispNode } from "../../../node/node.ts";
import { formatIp } from "../../../wire/ip.ts";
import type { RegistrationSummary } from "../registration-summary.ts";
import { type Content, html, type Markup } from "./html.ts";
import { badge, clip, code, counted, figure, remark, section, shortTable } from "./parts.ts";
import { setsPicture, star } from "./pictures.ts";
import {
  type DisplayState,
  groupMembers,
  mapServers,
  type Router,
  withSetStates,
  worstFirst,
} from "./routers.ts";

/** The most routers that are listed beside the picture, and the most that are listed in total. */
const MAX_BESIDE = 10;
const MAX_LISTED = 1024;

interface Overview {
  readonly title: string;
  readonly note: string;
  readonly picture: Markup;
  readonly legend: readonly DisplayState[];
  readonly routers: readonly Router[];
  readonly more?: Content;
}

function legend(items: readonly DisplayState[]): Markup {
  const tallies = new Map<string, DisplayState & { count: number }>();
  for (const { tone, state } of worstFirst(items))
    tallies.set(state, { tone, state, count: (tallies.get(state)?.count ?? 0) + 1 });
  const entries = [...tallies.values()].map(
    ({ tone, state, count }) => html`<span class="key ${tone}">${state} <b>${figure(count)}</b></span>`,
  );
  return html`<figcaption>${entries}</figcaption>`;
}

function roster(routers: readonly Router[]): Markup {
  const items = routers.map(
    ({ address, tone, state }) => html`<li>${code(address)} ${badge(tone, state)}</li>`,
  );
  return html`<ul class="roster">${items}</ul>`;
}

function starOf(node: LispNode, routers: readonly Router[]): Omit<Overview, "title" | "note"> {
  const [address = ""] = node.context.network.rlocs.map(formatIp);
  const self: Router = { address, tone: "self", state: "this node" };
  const others = routers.filter(({ tone }) => tone !== "self");
  return { picture: star(self, others), legend: [self, ...others], routers: [self, ...others] };
}

function pullOverview(node: LispNode, summary: RegistrationSummary, pull: PullDirectory): Overview {
  const listed = pull.list();
  const routers = mapServers(
    node,
    summary,
    listed.flatMap(({ servers }) => servers),
  );
  const sets = withSetStates(listed, routers);
  const modulus = pull.hash?.settings.modulus;
  return {
    title: "Pull system",
    note: `${modulus ? `modulus ${modulus}` : "no modulus yet"}, ${counted(routers.length, "Map-Server")}`,
    picture: setsPicture(sets, routers),
    legend: sets,
    routers,
    more: shortTable(
      ["Set", "State", "Servers", "Problem"],
      worstFirst(sets).filter(({ tone }) => tone === "bad" || tone === "warn"),
      ({ name, tone, state, servers, problem = "" }) => [
        code(name),
        badge(tone, state),
        code(servers.join(", ")),
        clip(problem),
      ],
      "show sets",
      MAX_BESIDE,
    ),
  };
}

function overviewOf(node: LispNode, summary: RegistrationSummary): Overview {
  const { decent, config, mapServer } = summary.system;
  if (decent.pull) return pullOverview(node, summary, decent.pull);
  const members = (decent.push ?? decent.client)?.list();
  if (members) {
    const count = members.filter(({ xtrId }) => xtrId !== undefined).length;
    const note = `${decent.group?.name}, ${decent.push ? counted(count, "member") : "used from outside"}`;
    return { title: "Push group", note, ...starOf(node, groupMembers(node, summary, members)) };
  }
  const fixed =
    config.directory.mode === "fixed"
      ? summary.system.decent.names.addressesOf(config.directory.mapServers).map(formatIp)
      : [];
  const note = mapServer ? "this node is one" : "this node is their xTR";
  return { title: "Map-Servers", note, ...starOf(node, mapServers(node, summary, fixed)) };
}

function neighbours(scsp: ScspServer): Content {
  const rows = shortTable(
    ["Neighbour", "Hello", "Alignment", "Problem"],
    scsp.list(),
    ({ peer, hello, alignment, progress, problem = "" }) => [
      code(peer),
      badge(hello === "bidirectional" ? "good" : "bad", hello),
      badge(alignment === "aligned" ? "good" : "warn", `${alignment} ${progress}`),
      clip(problem),
    ],
    "show sync",
  );
  return [html`<h3>SCSP</h3>`, scsp.list().length > 0 ? rows : remark("No neighbours.")];
}

export function systemSection(node: LispNode, summary: RegistrationSummary, index: number): Markup {
  const { config, scsp } = summary.system;
  const overview = overviewOf(node, summary);
  const routers = worstFirst(overview.routers);
  const rest = routers.slice(MAX_BESIDE, MAX_LISTED);
  return section(
    `system-${index}`,
    node.systems.all.length > 1 ? `${config.name}: ${overview.title}` : overview.title,
    overview.note,
    html`<div class="system"><figure>${overview.picture}${legend(overview.legend)}</figure>
${roster(routers.slice(0, MAX_BESIDE))}</div>`,
    rest.length > 0 &&
      html`<details><summary>${counted(rest.length, "more router")}</summary>${roster(rest)}</details>`,
    overview.more,
    scsp && neighbours(scsp),
  );
}
