import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { METRICS } from "../../admin/http/metrics.ts";
import { DROP_REASONS } from "../../host/drop-reasons.ts";
import { expectNerd, mockSource, NAME, Pki } from "../nerd/support.ts";
import { record } from "../support/peer.ts";
import { Lab } from "../support/processes.ts";
import { need, ROOT } from "../support/tools.ts";
import {
  address,
  besieged,
  CONTROLS,
  fill,
  layered,
  pullSystem,
  pushGroup,
  read,
  request,
  seriesIn,
  TIMEOUT,
} from "./support.ts";

function checked(context, { status, headers, body }) {
  expect([status, headers["content-type"]]).toEqual([200, "text/plain; version=0.0.4; charset=utf-8"]);
  const result = spawnSync(need(context, "promtool"), ["check", "metrics"], {
    input: body,
    encoding: "utf8",
  });
  expect(result).toMatchObject({ status: 0, stdout: "", stderr: "" });
  return seriesIn(body);
}

const scrape = async (context, node) => checked(context, await read(node, "metrics"));

test("a push member counts its tables, members, registrations, messages and drops", async (context) => {
  const { sim, nodes } = pushGroup(3, { limits: { registrations: 500 } });
  const before = await scrape(context, nodes[0]);
  expect(before).toMatchObject({
    lisp_decent_healthy: 1,
    'lisp_decent_table_entries{layer="core",table="local"}': 1,
    'lisp_decent_table_entries{layer="core",table="registered"}': 6,
    'lisp_decent_table_limit{layer="core",table="registered"}': 500,
    'lisp_decent_members{layer="core",state="member"}': 2,
    'lisp_decent_registrations{layer="core",state="registered"}': 3,
    'lisp_decent_registrations{layer="core",state="unanswered"}': 0,
    'lisp_decent_drops_total{reason="bad-mac"}': 0,
  });
  for (const reason of DROP_REASONS)
    expect(Object.keys(before)).toContain(`lisp_decent_drops_total{reason="${reason}"}`);
  const peer = sim.peer(address(99));
  peer.register(nodes[0], record("10.9.0.0/24", address(99)), { key: "wrong" });
  peer.lig(nodes[0], "10.2.0.1");
  nodes[2].kill();
  sim.run(TIMEOUT + 1000);
  const after = await scrape(context, nodes[0]);
  expect(Object.keys(after)).toEqual(Object.keys(before));
  expect(after).toMatchObject({
    'lisp_decent_drops_total{reason="bad-mac"}': 1,
    'lisp_decent_messages_received_total{type="ecm"}': 1,
    'lisp_decent_members{layer="core",state="member"}': 1,
    'lisp_decent_members{layer="core",state="remembered"}': 1,
  });
  expect(after.process_resident_memory_bytes).toBeGreaterThan(1e7);
  expect(await scrape(context, nodes[1])).toMatchObject({ 'lisp_decent_drops_total{reason="bad-mac"}': 0 });
});

test("a pull node counts its sets, SCSP neighbours and DNCP members", async (context) => {
  const companions = () => ({ scsp: { key: "sync-secret" }, dncp: { key: "agree-secret" } });
  const { sim, nodes, start, decent } = pullSystem([[1, 2, 3], [4], []], companions);
  start(9, { decent: { ...decent, modulus: 2 } });
  nodes[2].kill();
  sim.run(TIMEOUT);
  expect(await scrape(context, nodes[0])).toMatchObject({
    lisp_decent_healthy: 0,
    'lisp_decent_sets{layer="core",state="served"}': 1,
    'lisp_decent_sets{layer="core",state="remote"}': 1,
    'lisp_decent_sets{layer="core",state="failing"}': 1,
    'lisp_decent_scsp_neighbours{layer="core",state="aligned"}': 1,
    'lisp_decent_scsp_neighbours{layer="core",state="down"}': 1,
    'lisp_decent_dncp_members{state="agreeing"}': 3,
    'lisp_decent_dncp_members{state="differing"}': 1,
  });
});

test("each layer has its own series", async (context) => {
  expect(await scrape(context, layered().edge)).toMatchObject({
    'lisp_decent_members{layer="core",state="map-server"}': 1,
    'lisp_decent_members{layer="west",state="member"}': 1,
    'lisp_decent_table_entries{layer="core",table="local"}': 0,
    'lisp_decent_table_entries{layer="west",table="local"}': 1,
  });
});

test("a running NERD router gives its database's figures, and shows it on its page", async (context) => {
  const [pki, lab, source] = [new Pki(context), new Lab(), await mockSource()];
  const http = `${lab.address(1)}:8342`;
  const databases = [{ name: NAME, sources: source.url, anchor: pki.anchor, poll: "100ms" }];
  const node = await lab.start(1, { http, nerd: { databases } });
  const series = async () => checked(context, await request(`http://${http}/metrics`));
  const of = (figure) => `lisp_decent_nerd_${figure}{database="${NAME}"}`;
  expect(await series()).toMatchObject({ [of("entries")]: 0 });
  source.offer(7, await pki.file(7, ["10.1.0.0/24,192.0.2.1", "10.2.0.0/24,192.0.2.2"]));
  await expectNerd(node, { version: 7, checked: expect.any(Number) });
  expect(await series()).toMatchObject({
    [of("entries")]: 2,
    [of("version")]: 7,
    [of("check_age_seconds")]: expect.any(Number),
  });
  expect((await request(`http://${http}/`)).body).toContain(`<code>${NAME}</code>`);
});

test("no name from the network reaches the metrics", async (context) => {
  const response = await read(besieged(), "metrics");
  expect(checked(context, response)).toMatchObject({ 'lisp_decent_drops_total{reason="no-site"}': 1 });
  expect(response.body).not.toMatch(CONTROLS);
  expect(response.body).not.toContain("script");
});

test("a scrape reads only a sample of the mappings, and takes the limits from the configuration of the moment", async (context) => {
  const [node] = pushGroup(1).nodes;
  fill(node, 5000);
  await scrape(context, node);
  const { store } = node.system;
  const list = store.list.bind(store);
  let read = 0;
  vi.spyOn(store, "list").mockImplementation(function* (origin) {
    for (const mapping of list(origin)) {
      read++;
      yield mapping;
    }
  });
  const { config } = node.node;
  Object.defineProperty(node.node, "config", {
    value: { ...config, limits: { ...config.limits, cacheEntries: 7 } },
  });
  expect(await scrape(context, node)).toMatchObject({
    'lisp_decent_table_entries{layer="core",table="registered"}': 5002,
    'lisp_decent_table_limit{layer="core",table="cached"}': 7,
  });
  expect(read).toBeLessThanOrEqual(256);
});

test("the documentation lists exactly the metrics that there are, with their labels", () => {
  const rows = readFileSync(join(ROOT, "docs/reference/monitoring.md"), "utf8").matchAll(
    /^\| `((?:lisp_decent|process)_\w+)` \|(.*?)\|/gm,
  );
  const documented = [...rows].map(([, name, labels]) => [name, labels.match(/\w+/g) ?? []]);
  expect(documented).toEqual(METRICS.map(({ name, labels = [] }) => [name, labels]));
});
