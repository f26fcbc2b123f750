import { expect, test } from "vitest";
import { seriesIn } from "../admin/support.ts";
import { Overlay } from "../support/overlay.ts";

const GET = `const [, host, named] = process.argv;
require("node:http").get({ host, port: 8342, path: "/metrics", headers: { host: named } }, (body) => body.pipe(process.stdout))`;

test("another machine scrapes a router by name, and sees what its tunnel has carried", async (context) => {
  const lab = new Overlay(context);
  const [a, b] = [lab.site(1), lab.site(2)];
  await lab.startSites([a, b], "push", "ipv4", ({ router }) => ({ http: router.ipv4 }));
  const scrape = async () =>
    seriesIn(
      (await b.router.execute(process.execPath, "-e", GET, a.router.ipv4, "xtr1.example:8342")).stdout,
    );
  const before = await scrape();
  expect(await lab.ping(a.host, b.host.ipv4, 20, "-s", "972")).toBe(20);
  // Five more go out, and nothing comes back.
  b.host.set("net.ipv4.icmp_echo_ignore_all", 1);
  expect(await lab.ping(a.host, b.host.ipv4, 5, "-s", "972")).toBe(0);
  const after = await scrape();
  const rise = (unit, direction) => {
    const name = `lisp_decent_tunnel_${unit}_total{device="lisp0",direction="${direction}"}`;
    return after[name] - before[name];
  };
  expect([rise("packets", "in"), rise("bytes", "in")]).toEqual([20, 20_000]);
  // The kernel sends a few link-local packets of its own into a new device.
  expect(rise("packets", "out")).toBeGreaterThanOrEqual(25);
  expect(rise("bytes", "out")).toBeGreaterThanOrEqual(25_000);
});
