// @module-tag slow
// The status page in a real browser. With SCREENSHOTS set to a folder, each page is saved there.
import { join } from "node:path";
import { type Browser, chromium } from "playwright-core";
import { afterAll, expect, onTestFinished, test } from "vitest";
import { printable } from "../../wire/ip.ts";
import { record, SITES } from "../support/peer.ts";
import { Sim } from "../support/sim.ts";
import { need, range } from "../support/tools.ts";
import {
  address,
  besieged,
  CONTROLS,
  fill,
  HOSTILE,
  layered,
  member,
  pullSystem,
  pushGroup,
  serve,
  TIMEOUT,
} from "./support.ts";

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];
const SCREENS = {
  desktop: [{ width: 960, height: 800 }, "light"],
  phone: [{ width: 360, height: 740 }, "dark"],
};

let browser: Browser | undefined;
afterAll(() => browser?.close());

/** Opens a node's page. `inspect` holds what is true of every page. */
async function open(context, node) {
  browser ??= await chromium.launch({ executablePath: need(context, "chromium"), args: FLAGS });
  const { url } = await serve(node);
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  const [requests, complaints] = [[], []];
  page.on("request", (request) => requests.push(request.url()));
  for (const event of ["console", "pageerror", "dialog"])
    page.on(event, (what) => complaints.push(`${event} ${what}`));
  await page.goto(url);
  const inspect = async (name) => {
    const backgrounds = new Set();
    for (const [screen, [viewport, colorScheme]] of Object.entries(SCREENS)) {
      await page.setViewportSize(viewport);
      await page.emulateMedia({ colorScheme });
      expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(viewport.width);
      backgrounds.add(await page.evaluate("getComputedStyle(document.body).backgroundColor"));
      if (process.env.SCREENSHOTS)
        await page.screenshot({
          path: join(process.env.SCREENSHOTS, `${name}-${screen}.png`),
          fullPage: true,
        });
    }
    expect(backgrounds.size).toBe(2);
    expect(new Set(requests.map((each) => new URL(each).origin))).toEqual(new Set([new URL(url).origin]));
    expect(complaints).toEqual([]);
    expect(await page.locator("script, img").count()).toBe(0);
  };
  return { page, inspect, texts: (selector) => page.locator(selector).allTextContents() };
}

test("a push group is drawn with each member's state, beside refusals and the doctor's findings", async (context) => {
  const { sim, nodes } = pushGroup(6);
  nodes[4].kill();
  sim.run(TIMEOUT);
  nodes[2].kill();
  sim.run(110_000);
  sim.peer(address(99)).register(nodes[0], record("10.9.0.0/24", address(99)), { key: "wrong" });
  const { texts, inspect } = await open(context, nodes[0]);
  expect((await texts("svg title")).sort()).toEqual(
    ["this node", "member", "late", "member", "timed out", "member"].map(
      (state, n) => `${address(n + 1)}: ${state}`,
    ),
  );
  expect(await texts("#health .badge")).toEqual(["Healthy"]);
  expect(await texts("#refusals > table td")).toEqual([
    "bad-mac",
    "1",
    "192.0.2.99:4342",
    expect.stringContaining("campus"),
  ]);
  expect(await texts("#refusals details tbody tr")).toEqual([expect.stringContaining("bad-mac")]);
  expect(await texts("#doctor tbody tr")).toEqual([expect.stringContaining("refused here lately")]);
  await inspect("push");
});

test.for([1, 2, 3, 9, 30, 100])("no two of %i members are drawn over each other", async (count, context) => {
  const { sim, nodes } = pushGroup(count, { eids: [] });
  if (count > 1) nodes.at(-1).kill();
  sim.run(100_000);
  const { page, texts, inspect } = await open(context, nodes[0]);
  const boxes = await page
    .locator("svg circle, svg text")
    .evaluateAll((all) => all.map((each) => each.getBoundingClientRect().toJSON()));
  const overlap = (a, b) =>
    a !== b && a.left < b.right - 2 && b.left < a.right - 2 && a.top < b.bottom - 2 && b.top < a.bottom - 2;
  expect(boxes.filter((a) => boxes.some((b) => overlap(a, b)))).toEqual([]);
  expect(await page.locator("svg circle").count()).toBe(count);
  const listed = await texts(".roster li");
  expect(listed).toHaveLength(count);
  expect(listed[0]).toBe(`${address(count)} ${count > 1 ? "late" : "this node"}`);
  await inspect(`members-${count}`);
});

test("a pull system is drawn as its sets and their servers, with SCSP and DNCP", async (context) => {
  const companions = () => ({ scsp: { key: "sync-secret" }, dncp: { key: "agree-secret" } });
  const { sim, nodes } = pullSystem([[1, 2], [2, 3], [4, 5], [5]], companions);
  nodes[4].kill();
  sim.run(TIMEOUT + 1000);
  const { texts, inspect } = await open(context, nodes[0]);
  expect(await texts(".set title")).toEqual([
    "0.ms.test: served here (192.0.2.1, 192.0.2.2)",
    "1.ms.test: served elsewhere (192.0.2.2, 192.0.2.3)",
    "2.ms.test: impaired (192.0.2.4, 192.0.2.5)",
    "3.ms.test: no server (192.0.2.5)",
  ]);
  expect(await texts("#health .badge")).toEqual(["Unhealthy"]);
  expect(await texts("#dncp tbody tr")).toHaveLength(4);
  expect(await texts('[data-title="Neighbour"]')).toEqual([address(2)]);
  await inspect("pull");
});

test.for([64, 4096])("among %i sets, the one without a server stands out", async (modulus, context) => {
  const sim = new Sim();
  for (const index of range(modulus))
    if (index !== 41) sim.publish(`${index}.ms.test`, address(1 + (index % 23)));
  const node = sim.start({
    rloc: address(1),
    sites: SITES,
    decent: { mode: "pull", domain: "ms.test", modulus },
  });
  sim.run(5000);
  const { page, texts, inspect } = await open(context, node);
  expect(await page.locator(".set").count()).toBe(Math.min(modulus, 1024));
  expect(await texts(".set.bad title")).toEqual([expect.stringContaining("41.ms.test: no server")]);
  expect(await texts('[data-title="Set"]')).toEqual(["41.ms.test"]);
  await inspect(`sets-${modulus}`);
});

test("each layer has its own picture, and rows name their layer", async (context) => {
  const { page, texts, inspect } = await open(context, layered().edge);
  expect(await texts("section:has(svg) h2")).toEqual([
    expect.stringMatching(/^core: /),
    expect.stringMatching(/^west: /),
  ]);
  expect(new Set(await texts('#registrations [data-title="Layer"]'))).toEqual(new Set(["core", "west"]));
  expect(await page.locator("svg circle").count()).toBe(5);
  await inspect("layers");
});

test("long IPv6 addresses fit", async (context) => {
  const sim = new Sim();
  const rloc = (n) => `2001:db8:aaaa:bbbb:cccc:dddd:eeee:${1000 + n}`;
  const [node] = range(4, 1).map((n) =>
    member(sim, n, { rloc: rloc(n), eids: [`2001:db8:ffff:ffff:ffff:ffff:ffff:${n}/128`] }, [rloc(1)]),
  );
  sim.run(5000);
  const { texts, inspect } = await open(context, node);
  expect(await texts(".roster code")).toEqual(range(4, 1).map(rloc));
  await inspect("ipv6");
});

test("the lists are searched and paged through the form and the links", async (context) => {
  const node = new Sim().start({ rloc: address(1), sites: SITES });
  for (const origin of ["registered", "cached"]) fill(node, 300, origin);
  const { page, texts, inspect } = await open(context, node);
  const eids = (list) => texts(`#${list} [data-title="EID"]`);
  const hosts = (count, first) => range(count, first).map((n) => `10.0.${n >> 8}.${n & 255}/32`);
  const follow = async (list, name) => {
    await Promise.all([
      page.waitForEvent("load"),
      page.locator(`#${list}`).getByRole("link", { name }).click(),
    ]);
    return eids(list);
  };
  await follow("cache", "Next");
  expect(await follow("cache", "Next")).toEqual(hosts(25, 50));
  expect(await follow("cache", "Previous")).toEqual(hosts(25, 25));
  expect(await eids("mappings")).toEqual(hosts(25, 0));
  await page.getByRole("searchbox").fill("10.0.1.0/24");
  await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
  expect(await eids("cache")).toEqual(hosts(25, 256));
  expect(await follow("mappings", "Next")).toEqual(hosts(19, 281));
  expect(await texts("#mappings .pager a")).toEqual(["First"]);
  await inspect("search");
});

test("hostile names stay text", async (context) => {
  const { page, texts, inspect } = await open(context, besieged());
  const shown = printable(HOSTILE);
  expect(await texts('#mappings [data-title="Site"]')).toContain(shown);
  expect(await texts('#dncp [data-title="Version"]')).toContain(shown);
  for (const place of [
    '#mappings [data-title="EID"]',
    '#mappings [data-title="Locators"]',
    "#refusals",
    "#doctor",
  ])
    expect((await texts(place)).join(), place).toContain("<script>alert(1)</script>");
  await inspect("hostile");
  await page.goto(`${page.url()}?q=${encodeURIComponent(`">${HOSTILE}`)}`);
  expect(await page.getByRole("searchbox").inputValue()).toBe(`">${shown}`);
  expect(await page.content()).not.toMatch(CONTROLS);
  await inspect("hostile-search");
});
