/** The status page. It is made here, whole, and has no script. */

import { VERSION } from "../../../host/system/version.ts";
import type { LispNode } from "../../../node/node.ts";
import { formatIp } from "../../../wire/ip.ts";
import { modeOf } from "../../views.ts";
import { type Health, healthOf } from "../health.ts";
import { surveysOf } from "../survey.ts";
import { html, type Markup } from "./html.ts";
import { listSections } from "./lists.ts";
import { badge, clip, duration } from "./parts.ts";
import type { Query } from "./query.ts";
import { agreementSection, doctorSection, nerdSection, refusalSection } from "./reports.ts";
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
  const surveys = await surveysOf(node);
  const health = await healthOf(node, surveys);
  const name = node.config.rlocs.map(({ address }) => formatIp(address)).join(", ");
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${name} · lisp-decent</title><link rel="icon" href="data:,"><style>${STYLE}</style></head>
<body>${header(node, name, health)}<main>
${doctorSection(node, surveys)}
${surveys.map((survey, index) => systemSection(node, survey, index))}
${agreementSection(node)}
${nerdSection(node)}
${refusalSection(node)}
${lists}
</main></body></html>
`.text;
}
