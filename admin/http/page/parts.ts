/** The pieces that the page's sections are made of. */
import { type Content, html, type Markup } from "./html.ts";

/** The CSS class that gives a state its colour. */
export type Tone = "self" | "good" | "warn" | "bad" | "idle";

/** Text is clipped to this length, since text that came from the network can be as long as a packet. */
const MAX_TEXT = 300;

export function clip(text: string, most = MAX_TEXT): string {
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

export function figure(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${figure(count)} ${count === 1 ? one : many}`;
}

export function duration(seconds: number): string {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}

export function code(text: string | undefined): Content {
  return text && html`<code>${clip(text)}</code>`;
}

export function badge(tone: Tone, text: string): Markup {
  return html`<span class="badge ${tone}">${text}</span>`;
}

export function remark(content: Content): Markup {
  return html`<p class="quiet">${content}</p>`;
}

export function section(id: string, title: string, note: Content, ...body: readonly Content[]): Markup {
  return html`<section id="${id}"><h2>${title} <span class="quiet">${note}</span></h2>${body}</section>`;
}

/**
 * Empty columns are left out, and so is an empty table. On a narrow screen each cell shows its column's
 * title.
 */
export function table(titles: readonly string[], rows: readonly (readonly Content[])[]): Content {
  const used = titles.map((_, index) => rows.some((row) => row[index] || row[index] === 0));
  const cells = (row: readonly Content[]): Content =>
    row.map((cell, index) => used[index] && html`<td data-title="${titles[index]}"><div>${cell}</div></td>`);
  return (
    rows.length > 0 &&
    html`<table><thead><tr>${titles.map((title, index) => used[index] && html`<th>${title}</th>`)}</tr></thead>
<tbody>${rows.map((row) => html`<tr>${cells(row)}</tr>`)}</tbody></table>`
  );
}

/** A table of the first `most` items, which names the command that shows them all. */
export function shortTable<T>(
  titles: readonly string[],
  items: readonly T[],
  cells: (item: T) => readonly Content[],
  command: string,
  most = 20,
): Content {
  const rest = items.length - most;
  return [
    table(titles, items.slice(0, most).map(cells)),
    rest > 0 && remark(html`And ${figure(rest)} more, which ${code(`lisp-decent ${command}`)} lists.`),
  ];
}
