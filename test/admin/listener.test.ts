import { get } from "node:http";
import { hostname } from "node:os";
import { describe, expect, test, vi } from "vitest";
import { readPage } from "../../admin/http/page/paging.ts";
import { record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { range } from "../support/tools.ts";
import { address, fill, member, pushGroup, read, serve } from "./support.ts";

const mapServer = (prefixes = SITES[0].prefixes) =>
  new Sim().start({ rloc: address(1), sites: [{ ...SITES[0], prefixes }] });

function eidsIn(body, list) {
  const [section] = new RegExp(`<section id="${list}">.*?</section>`, "s").exec(body);
  return [...section.matchAll(/data-title="EID"><div><code>(.*?)</g)].map(([, eid]) =>
    eid.replaceAll("&#39;", "'"),
  );
}

test("only GET and HEAD of the three paths are answered, under a strict policy", async () => {
  const { get } = await serve(mapServer());
  for (const path of ["", "metrics", "healthz?probe=1", "?mappings=-1&cache=1e99&q=%ff%00["]) {
    const { status, headers } = await get(path);
    expect([status, headers["x-content-type-options"]]).toEqual([200, "nosniff"]);
    expect(headers["content-security-policy"]).toMatch(/^default-src 'none'; (?!.*(unsafe|script))/);
    expect(await get(path, { method: "HEAD" })).toMatchObject({ status: 200, body: "" });
    expect(await get(path, { method: "POST" })).toMatchObject({ status: 405 });
  }
  for (const path of ["nothing", "/", "%"]) expect(await get(path)).toMatchObject({ status: 404 });
});

test("a listener on loopback answers only to names that no web site can own", async () => {
  const { get } = await serve(mapServer());
  const statusAs = async (host) => (await get("", { headers: { host } })).status;
  for (const host of ["127.0.0.1:1", "[::1]:8342", "[::1]", "LocalHost:8342", hostname()])
    expect(await statusAs(host), host).toBe(200);
  for (const host of ["rebound.example:8342", "127.0.0.1.example", "localhost.example", "cafe"])
    expect(await statusAs(host), host).toBe(421);
});

test("no key, and no fingerprint of one, is served", async () => {
  const sim = new Sim();
  const companions = {
    scsp: { key: "sync-secret" },
    dncp: { key: "agree-secret" },
    pubsub: { key: "pubsub-secret" },
  };
  const node = member(sim, 1, companions);
  member(sim, 2, { ...companions, sites: [{ ...SITES[0], key: "other-secret" }] });
  sim.run(20_000);
  const fingerprints = node.show("agreement").map(({ settings }) => settings.keys);
  expect(fingerprints).toEqual([expect.any(String), expect.any(String)]);
  expect((await read(node, "")).body).toContain("differ: keys");
  for (const path of ["", "metrics", "healthz"]) {
    const { body } = await read(node, path);
    for (const secret of ["secret", ...fingerprints]) expect(body).not.toContain(secret);
  }
});

test("a fault is logged and answered with 500, and the listener carries on", async () => {
  const node = mapServer();
  const { get } = await serve(node);
  vi.spyOn(node.system.registrar, "list").mockImplementationOnce(() => {
    throw new Error("broken");
  });
  expect(await get("healthz")).toMatchObject({ status: 500 });
  expect(node.logs.at(-1).message).toBe("dropped: serving /healthz: broken");
  expect(await get("healthz")).toMatchObject({ status: 200 });
});

test("only the latest refusals are kept", () => {
  const node = mapServer();
  for (const n of range(100, 100)) {
    node.sim.peer(address(n)).register(node, record("10.9.0.0/24", address(n)), { key: "wrong" });
    node.sim.run(10_000);
  }
  const peers = node.node.context.drops.recent().map(({ peer }) => peer);
  expect(peers).toEqual(range(30).map((n) => `${address(199 - n)}:4342`));
});

describe("a search", () => {
  test.for([
    ["10.1.2.3", ["10.1.2.0/24", "10.1.0.0/16", "[7]10.1.0.0/16"]],
    ["10.1.2.3/24", ["10.1.2.0/24", "10.1.0.0/16", "[7]10.1.0.0/16"]],
    ["[0]10.1.0.0/16", ["10.1.0.0/16", "10.1.2.0/24"]],
    ["[7]10.1.2.3", ["[7]10.1.0.0/16"]],
    ["2001:DB8:1:0::9", ["2001:db8:1::/48"]],
    ["192.0.2.12", ["10.2.0.0/24"]],
    ["192.0.2.1", []],
    ["233.252.9.9", ["(0.0.0.0/0, 233.252.9.9/32)"]],
    ["PRINT", ["'host.printer'"]],
    ["10.2.", ["10.2.0.0/24"]],
  ])("for %s finds %j", async ([search, expected]) => {
    const node = mapServer([...SITES[0].prefixes, "[7]10.0.0.0/8", "'host'", "(*, 233.252.9.9)"]);
    const eids = [
      "10.1.0.0/16",
      "10.1.2.0/24",
      "10.2.0.0/24",
      "[7]10.1.0.0/16",
      "2001:db8:1::/48",
      "'host.printer'",
      "(*, 233.252.9.9)",
    ];
    node.sim.peer(address(99)).register(
      node,
      eids.map((eid, n) => record(eid, address(10 + n))),
    );
    expect(eidsIn((await read(node, `?q=${encodeURIComponent(search)}`)).body, "mappings")).toEqual(expected);
  });

  test("narrows the node's own registrations and its map-cache too", async () => {
    const [node] = pushGroup(3).nodes;
    fill(node, 10, "cached");
    const found = async (search, list) => eidsIn((await read(node, `?q=${search}`)).body, list);
    expect(await found("", "registrations")).toEqual(Array(3).fill("10.1.0.0/24"));
    expect(await found("10.1.0.9", "registrations")).toHaveLength(3);
    expect(await found(address(2), "registrations")).toHaveLength(1);
    expect(await found("unanswered", "registrations")).toEqual([]);
    expect(await found("10.0.0.8/30", "cache")).toEqual(["10.0.0.8/32", "10.0.0.9/32"]);
  });

  test("that runs out of time says where to go on, and misses nothing", async () => {
    const scan = { items: range(50), matches: (n) => n % 7 === 0, describe: String, timeLimit: 0 };
    const pages = [await readPage({ ...scan, start: 0 })];
    while (pages.at(-1).next) pages.push(await readPage({ ...scan, start: pages.at(-1).next }));
    expect(pages).toHaveLength(50);
    expect(pages.flatMap(({ rows }) => rows)).toEqual(range(8).map((n) => String(7 * n)));
  });

  test("of a million mappings leaves the event loop its turns", { tags: "slow" }, async () => {
    const node = mapServer();
    fill(node, 1_000_000);
    const { store } = node.system;
    const list = store.list.bind(store);
    let [count, longest] = [0, 0];
    store.list = function* (origin) {
      for (const mapping of list(origin)) {
        if (count++ === 0)
          setImmediate(() => {
            count = 0;
          });
        longest = Math.max(longest, count);
        yield mapping;
      }
    };
    expect(eidsIn((await read(node, "?q=10.15.66.63")).body, "mappings")).toEqual(["10.15.66.63/32"]);
    expect(longest).toBeGreaterThan(0);
    expect(longest).toBeLessThan(100_000);
  });

  test("is refused beside two others, which end when their clients go", async () => {
    const node = mapServer();
    fill(node, 1);
    const { store } = node.system;
    const [mapping] = store.list("registered");
    let running = 0;
    store.list = function* (origin) {
      running++;
      try {
        while (origin === "registered") yield mapping;
      } finally {
        running--;
      }
    };
    const server = await serve(node);
    // So far on that only its client's going can end it.
    const endless = `${server.url}?q=x&mappings=${2 ** 50}`;
    const clients = range(2).map(() => get(endless, { agent: false }).on("error", () => undefined));
    await expect.poll(() => running).toBe(2);
    expect(await server.get("?q=campus")).toMatchObject({ status: 429 });
    for (const path of ["", "healthz", "metrics"])
      expect(await server.get(path)).toMatchObject({ status: 200 });
    for (const client of clients) client.destroy();
    await expect.poll(() => running).toBe(0);
    expect(await server.get("?q=campus")).toMatchObject({ status: 200 });
  });
});
