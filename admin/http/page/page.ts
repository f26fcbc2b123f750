/** The status page. It is rendered entirely on the server, and contains no JavaScript. */

import { VERSION } from "../../../host/system/version.ts";
import type { LispNode } from "../../../node/node.ts";
import { formatRloc } from "../../../peer/rloc-setting.ts";
import { formatIp } from "../../../wire/ip.ts";
import { modeOf } from "../../views.ts";
import { type Health, healthOf } from "../health.ts";
import { summariesOf } from "../registration-summary.ts";
import { html, type Markup } from "./html.ts";
import { listSections } from "./lists.ts";
import { badge, clip, duration } from "./parts.ts";
import { peerSection } from "./peers.ts";
import type { Query } from "./query.ts";
import { dncpSection, doctorSection, nerdSection, refusalSection } from "./reports.ts";
import { STYLE } from "./style.ts";
import { systemSection } from "./systems.ts";

function header(node: LispNode, name: string, { healthy, reasons }: Health): Markup {
  const uptime = duration((node.context.clock.now() - node.startedAt) / 1000);
  return html`<header><div><h1>${name}</h1>
<p class="quiet">lisp-decent ${VERSION} · ${modeOf(node.systems.core)} · up ${uptime}&emsp;
<span><a href="metrics">metrics</a> · <a href="healthz">healthz</a></span></p></div>
<div id="health">${healthy ? badge("good", "Healthy") : badge("bad", "Unhealthy")}
${reasons.map((reason) => html`<p>${clip(reason)}</p>`)}</div></header>`;
}

export async function renderPage(node: LispNode, query: Query, signal: AbortSignal): Promise<string> {
  const lists = await listSections(node, query, signal);
  const summaries = await summariesOf(node);
  const health = await healthOf(node, summaries);
  const name = node.rlocs.statuses
    .map(({ address, setting }) => (address ? formatIp(address) : formatRloc(setting)))
    .join(", ");
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${name} · lisp-decent</title><link rel="icon" href="data:,"><style>${STYLE}</style></head>
<body>${header(node, name, health)}<main>
${doctorSection(node, summaries)}
${peerSection(node)}
${summaries.map((summary, index) => systemSection(node, summary, index))}
${dncpSection(node)}
${nerdSection(node)}
${refusalSection(node)}
${lists}
</main></body></html>
`.text;
}
