/** The lists that can be searched and paged. */

import type { MappingSystem } from "../../../node/mapping-system.ts";
import type { LispNode } from "../../../node/node.ts";
import type { Mapping } from "../../../store/mapping.ts";
import type { LocatorView } from "../../../wire/describe.ts";
import type { RegistrationView } from "../../../xtr/etr/registrar.ts";
import { describeCached, describeMapping, type LocatorUse } from "../../views.ts";
import { type Content, html, type Markup } from "./html.ts";
import { PAGE_SIZE, type Page, readPage } from "./paging.ts";
import { badge, code, counted, duration, figure, remark, section, type Tone, table } from "./parts.ts";
import { type ListName, linkTo, MAX_SEARCH, type Query } from "./query.ts";
import { Search } from "./search.ts";

const MAX_LOCATORS = 6;

const TONES: Readonly<Record<RegistrationView["state"], Tone>> = {
  registered: "good",
  registering: "idle",
  withdrawing: "idle",
  unanswered: "bad",
  "no-map-server": "bad",
};

interface InSystem {
  readonly system: MappingSystem;
}

interface List<Item extends InSystem> {
  readonly name: ListName;
  readonly title: string;
  readonly note: string;
  readonly titles: readonly string[];
  readonly items: Iterable<Item>;
  readonly matches: (item: Item) => boolean;
  readonly cells: (item: Item) => Content[];
}

interface MappingItem extends InSystem {
  readonly mapping: Mapping;
  /** It covers what was searched for. */
  readonly covering: boolean;
}

function seconds(count: number | undefined): Content {
  return count !== undefined && duration(Math.max(count, 0));
}

function locatorLines(locators: readonly (LocatorView & Partial<LocatorUse>)[], action: string): Content {
  if (locators.length === 0) return badge("idle", `negative: ${action}`);
  const lines = locators.slice(0, MAX_LOCATORS).map(({ address, priority, weight, reachable, state }) => {
    const shown = reachable ? state : "down";
    const use = shown !== undefined && shown !== "unprobed" && badge(shown === "up" ? "good" : "warn", shown);
    // Every entry of a replication list gets a copy of the packet, so priority and weight are not shown.
    const rank = !address.includes("rle(") && html`<small>priority ${priority}, weight ${weight}</small>`;
    return html`<div>${code(address)} ${use} ${rank}</div>`;
  });
  return [lines, locators.length > MAX_LOCATORS && `and ${locators.length - MAX_LOCATORS} more`];
}

function stored(
  { systems: { all } }: LispNode,
  origin: "registered" | "cached",
  search: Search,
): Pick<List<MappingItem>, "items" | "matches" | "note"> {
  function* items(): Generator<MappingItem> {
    for (const system of all)
      for (const mapping of search.covering(system, origin)) yield { system, mapping, covering: true };
    for (const system of all)
      for (const mapping of origin === "cached" ? system.routes.list() : system.store.list(origin))
        yield { system, mapping, covering: false };
  }
  const size = all.reduce(
    (total, { store, routes }) => total + (origin === "cached" ? routes.size : store.size(origin)),
    0,
  );
  return {
    items: items(),
    matches: ({ system, mapping, covering }) => covering || search.findsMapping(system, mapping),
    note:
      origin === "cached"
        ? counted(size, "prefix", "prefixes")
        : `${counted(size, "registration")} held here`,
  };
}

function mappings(node: LispNode, search: Search): List<MappingItem> {
  return {
    name: "mappings",
    title: "Mappings",
    titles: ["EID", "Locators", "Site", "Expires in"],
    ...stored(node, "registered", search),
    cells: ({ system, mapping }) => {
      const { eid, locators, action, expiresIn } = describeMapping(node, mapping);
      const site = system.sites.ownerOf(mapping.eid)?.name;
      return [code(eid), locatorLines(locators, action), site, seconds(expiresIn)];
    },
  };
}

function cache(node: LispNode, search: Search): List<MappingItem> {
  return {
    name: "cache",
    title: "Map-cache",
    titles: ["EID", "Locators", "Packets", "Expires in"],
    ...stored(node, "cached", search),
    cells: ({ system, mapping }) => {
      const { eid, locators, action, packets, expiresIn } = describeCached(node, system, mapping);
      return [code(eid), locatorLines(locators, action), figure(packets), seconds(expiresIn)];
    },
  };
}

function registrations(
  { systems: { all } }: LispNode,
  search: Search,
): List<InSystem & { row: RegistrationView }> {
  function* items(): Generator<InSystem & { row: RegistrationView }> {
    // Leave out the registrations of push-group membership: the group's picture already shows their state.
    for (const system of all)
      for (const row of system.registrar.list())
        if (
          !(
            row.membership && system.sites.all.some(({ name, membership }) => membership && name === row.site)
          )
        )
          yield { system, row };
  }
  const size = all.reduce((total, { store }) => total + store.size("local"), 0);
  return {
    name: "registrations",
    title: "Own registrations",
    note: counted(size, "EID"),
    titles: ["EID", "Map-Server", "State", "Confirmed"],
    items: items(),
    matches: ({ system, row }) => search.findsRegistration(system, row),
    cells: ({ row: { eid, server, state, age } }) => [
      code(eid),
      code(server),
      badge(TONES[state], state),
      age === undefined ? "never" : `${duration(age)} ago`,
    ],
  };
}

function pager(query: Query, name: ListName, { rows, next }: Page<unknown>): Content {
  const start = query.starts[name] ?? 0;
  const link = (text: string, to: number): Markup => html`<a href="${linkTo(query, name, to)}">${text}</a>`;
  const links = [
    start > 0 && link("First", 0),
    // A search has no "Previous" link, since we do not know at which item its previous page began.
    start > PAGE_SIZE && !query.search && link("Previous", start - PAGE_SIZE),
    next !== undefined && link(rows.length < PAGE_SIZE ? `Search on from ${figure(next)}` : "Next", next),
  ];
  return links.some(Boolean) && html`<nav class="pager">${links}</nav>`;
}

function emptyMessage({ search }: Query, { next }: Page<unknown>): Markup {
  if (!search) return remark("None.");
  return remark(next === undefined ? "Nothing matches." : "Nothing matches so far.");
}

export async function listSections(node: LispNode, query: Query, signal: AbortSignal): Promise<Content> {
  const search = new Search(query.search);
  const layered = node.systems.all.length > 1;
  async function render<Item extends InSystem>({
    name,
    title,
    note,
    titles,
    cells,
    ...list
  }: List<Item>): Promise<Markup> {
    const describe = (item: Item): Content[] => [
      ...cells(item),
      ...(layered ? [item.system.config.name] : []),
    ];
    const page = await readPage({ ...list, start: query.starts[name] ?? 0, describe, signal });
    const body = table(layered ? [...titles, "Layer"] : titles, page.rows) || emptyMessage(query, page);
    return section(name, title, note, body, pager(query, name, page));
  }
  return [
    html`<form id="search" role="search" action="#search">
<input type="search" name="q" value="${query.search}" maxlength="${MAX_SEARCH}" aria-label="Search the lists"
placeholder="Address, prefix or text" autocapitalize="off" spellcheck="false">
<button>Search</button></form>`,
    await render(mappings(node, search)),
    await render(cache(node, search)),
    await render(registrations(node, search)),
  ];
}
