import { createHash } from "node:crypto";
import { html } from "./html.ts";

export const STYLE = html`
:root {
  color-scheme: light dark;
  --page: #f4f5f7; --card: #fff; --rule: #dfe2e7; --text: #1c222b; --quiet: #5c6675;
  --self: #2560c9; --good: #17794a; --warn: #996000; --bad: #c52b2b;
  --mono: ui-monospace, "SF Mono", Menlo, Consolas, "DejaVu Sans Mono", monospace;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #101318; --card: #191e26; --rule: #2d3541; --text: #e3e7ed; --quiet: #98a3b3;
    --self: #77a9ff; --good: #54c78c; --warn: #e8b14b; --bad: #ff8080;
  }
}
.self { --tone: var(--self); } .good { --tone: var(--good); } .idle { --tone: var(--quiet); }
.warn { --tone: var(--warn); } .bad { --tone: var(--bad); }
* { box-sizing: border-box; }
body {
  max-width: 62rem; margin: 0 auto; padding: 1.25rem 1rem 3rem; overflow-wrap: anywhere;
  font: 14px/1.45 system-ui, sans-serif; color: var(--text); background: var(--page);
}
h1, h2, h3, p, ul, figure { margin: 0; padding: 0; }
h1 { font: 600 1.5rem/1.3 var(--mono); }
h2 { font-size: 1rem; display: flex; flex-wrap: wrap; gap: 0 .7rem; align-items: baseline; }
h2 .quiet { font-size: .875rem; font-weight: 400; }
h3 { font-size: .875rem; }
a, summary { color: var(--self); }
summary { cursor: pointer; }
code { font: .93em var(--mono); unicode-bidi: isolate; }
.quiet, small { color: var(--quiet); }
small, header span { display: inline-block; }
header { display: flex; flex-wrap: wrap; gap: .6rem 2rem; justify-content: space-between; margin-bottom: 1rem; }
#health { max-width: 30rem; text-align: right; }
#health .badge { margin: .2rem 0; padding: .15rem .8rem; font-size: .95rem; font-weight: 600; }
section { margin-bottom: .75rem; padding: .85rem 1rem; border: 1px solid var(--rule); border-radius: 10px; background: var(--card); }
section > * + *, details > * + * { margin-top: .6rem; }
.badge {
  display: inline-block; padding: 0 .55em; border-radius: 1em; font-size: .8rem; overflow-wrap: normal;
  color: var(--tone); background: color-mix(in srgb, var(--tone) 12%, transparent);
}
table { width: 100%; border-collapse: collapse; }
th { font-size: .75rem; font-weight: 600; color: var(--quiet); white-space: nowrap; }
th, td { padding: .3rem 1rem .3rem 0; text-align: left; vertical-align: baseline; }
td { border-top: 1px solid var(--rule); }
td > div { min-width: 4.5rem; max-width: 34rem; }
td > div > code { display: inline-flex; width: max-content; max-width: 21rem; }
form { display: flex; gap: .5rem; padding: .75rem 0; }
input, button, .pager a { padding: .45rem .9rem; border: 1px solid var(--rule); border-radius: 8px; font: inherit; }
input { flex: 1; min-width: 0; font-size: 1rem; color: inherit; background: var(--card); }
button { border-color: var(--self); color: var(--card); background: var(--self); cursor: pointer; }
.pager { display: flex; gap: .5rem; justify-content: flex-end; }
.pager a { padding: .25rem .9rem; text-decoration: none; }
.system { display: grid; grid-template-columns: 3fr 2fr; gap: .75rem 2rem; align-items: center; }
svg { display: block; width: 100%; max-width: 26rem; margin: 0 auto; font: 11px var(--mono); }
figcaption { display: flex; flex-wrap: wrap; gap: .1rem 1rem; justify-content: center; margin-top: .5rem; font-size: .8rem; }
.key::before { content: ""; display: inline-block; width: .75em; height: .75em; margin-right: .4em; border-radius: 50%; background: var(--tone); }
.roster { display: grid; grid-template-columns: repeat(auto-fill, minmax(15rem, 1fr)); gap: 0 2rem; list-style: none; }
.roster li { display: flex; gap: .5rem; justify-content: space-between; align-items: baseline; padding: .3rem 0; border-bottom: 1px solid var(--rule); }
.roster .badge { flex: none; }
.wire { stroke: var(--tone); stroke-width: 1.5; opacity: .45; }
.wire.bad, .wire.idle, .wire.warn { stroke-dasharray: 4 4; }
.router circle, .set rect { fill: var(--tone); }
.router.idle circle { fill: var(--card); stroke: var(--tone); stroke-width: 1.5; }
.set text { fill: var(--card); }
.set.good rect { fill: color-mix(in srgb, var(--tone) 30%, var(--card)); }
.set.self.tiny rect { fill-opacity: .55; }
.set.good text { fill: var(--text); }
.sign { fill: none; stroke: var(--card); stroke-width: 1.8; stroke-linecap: round; }
.label { fill: var(--text); stroke: var(--card); stroke-width: 4; paint-order: stroke; }
@media (max-width: 44rem) {
  body { padding: 1rem .5rem; }
  header { padding: 0 .5rem; }
  #health { text-align: left; }
  .system { grid-template-columns: 1fr; }
  thead, td:has(> div:empty) { display: none; }
  table, tbody, tr { display: block; }
  tr { padding: .4rem 0; border-top: 1px solid var(--rule); }
  td { display: grid; grid-template-columns: 5.5rem minmax(0, 1fr); align-items: baseline; padding: .05rem 0; border: 0; }
  td::before { content: attr(data-title); font-size: .75rem; color: var(--quiet); }
  td > div > code { display: inline; }
}
`;

/** Allows that one style sheet and the empty icon, and nothing else. */
export const CONTENT_POLICY = [
  "default-src 'none'",
  `style-src 'sha256-${createHash("sha256").update(STYLE.text).digest("base64")}'`,
  "img-src data:",
  "form-action 'self'",
  "base-uri 'none'",
  "frame-ancestors 'none'",
].join("; ");
