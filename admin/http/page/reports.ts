/** The page's sections for the doctor's findings, dropped packets, DNCP and NERD. */

import type { LispNode } from "../../../node/node.ts";
import { doctor } from "../../doctor.ts";
import { nerdDatabases } from "../../views.ts";
import type { RegistrationSummary } from "../registration-summary.ts";
import { type Content, html, type Markup } from "./html.ts";
import { badge, clip, code, counted, duration, figure, remark, section, shortTable, table } from "./parts.ts";

/**
 * `doctor` reads all of the node's own registrations without yielding to the event loop. Above this many the
 * page leaves it out, so that an HTTP request cannot hold up packets for long.
 */
const MAX_EXAMINED = 20_000;

export function doctorSection(node: LispNode, summaries: readonly RegistrationSummary[]): Markup {
  const registrations = summaries.flatMap(({ states }) => Object.values(states)).reduce((a, b) => a + b, 0);
  if (registrations > MAX_EXAMINED) {
    const advice = html`With so many own registrations, run ${code("lisp-decent doctor")} instead.`;
    return section("doctor", "Doctor", "not run", remark(advice));
  }
  const findings = doctor(node);
  const problems = findings.filter(({ level }) => level === "problem");
  return section(
    "doctor",
    "Doctor",
    problems.length > 0 ? counted(problems.length, "problem") : "no problem found",
    shortTable(
      ["Check", "Subject", "Finding"],
      [...problems, ...findings.filter(({ level }) => level === "note")],
      ({ level, check, subject, message }) => [
        badge(level === "problem" ? "bad" : "idle", check),
        code(subject),
        clip(message),
      ],
      "doctor",
    ),
  );
}

export function refusalSection({ context: { drops, clock } }: LispNode): Markup {
  const reasons = drops.list().sort((a, b) => b.count - a.count);
  const total = reasons.reduce((sum, { count }) => sum + count, 0);
  const recent = table(
    ["When", "Reason", "Peer", "Cause"],
    drops
      .recent()
      .map(({ time, reason, peer, detail }) => [
        `${duration((clock.now() - time) / 1000)} ago`,
        code(reason),
        code(peer),
        clip(detail),
      ]),
  );
  return section(
    "refusals",
    "Refusals and drops",
    total > 0 ? `${counted(total, "packet")} since the start` : "none since the start",
    table(
      ["Reason", "Count", "Last peer", "Last cause"],
      reasons.map(({ reason, count, peer, detail }) => [
        code(reason),
        figure(count),
        code(peer),
        clip(detail),
      ]),
    ),
    recent && html`<details><summary>Recent ones, as logged</summary>${recent}</details>`,
  );
}

/**
 * Shows the names of the settings that differ, but not their values. Those include fingerprints of keys,
 * against which a reader could test guesses of a key.
 */
export function dncpSection({ dncp }: LispNode): Content {
  const members = dncp?.list().sort((a, b) => b.differences.length - a.differences.length);
  if (!members) return undefined;
  const rows = shortTable(
    ["Member", "Version", "Settings"],
    members,
    ({ node, self, rlocs, version, differences }) => [
      code(rlocs.join(", ") || node),
      code(version),
      differences.length > 0
        ? badge("bad", `differ: ${differences.map(({ setting }) => setting).join(", ")}`)
        : badge(self ? "self" : "good", self ? "this node" : "agree"),
    ],
    "show agreement",
  );
  return section("dncp", "DNCP", counted(members.length, "member"), rows);
}

export function nerdSection(node: LispNode): Content {
  const databases = nerdDatabases(node);
  if (!databases) return undefined;
  const rows = databases.map(({ name, version, entries = 0, checked, problem = "" }) => [
    code(name),
    version ?? badge("bad", "no copy"),
    figure(entries),
    checked === undefined ? "never" : `${duration(checked)} ago`,
    clip(problem),
  ]);
  const titles = ["Database", "Version", "Entries", "Checked", "Problem"];
  return section("nerd", "NERD", counted(rows.length, "database"), table(titles, rows));
}
