import { chmodSync, lchownSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse, stringify } from "yaml";
import { dropsAt, Overlay, SPACE } from "../support/overlay.ts";
import { cli } from "../support/processes.ts";
import { need } from "../support/tools.ts";

function keyed(ids) {
  const keys = (name) => ids.map((id) => ({ key: `${name}-${id}`, "key-id": id }));
  return {
    sites: [{ name: "campus", prefixes: SPACE, keys: keys("site") }],
    "lisp-sec": { mode: "require", keys: keys("lookup") },
  };
}

test.for(["push", "pull"])(
  "in %s mode no packet is lost while keys are rotated and routes change",
  async (mode, context) => {
    const lab = new Overlay(context);
    const sites = [lab.site(1), lab.site(2)];
    await lab.startSites(sites, mode, "ipv4", () => keyed([1]));
    const [{ host, router }, far] = sites;
    expect(await lab.ping(host, far.host.ipv4)).toBe(5);
    const ping = host.background(need(context, "ping"), "-n", "-i", "0.005", "-w", "150", far.host.ipv4);
    const answered = () =>
      [...ping.output.matchAll(/icmp_seq=(\d+) ttl/g)].map(([, number]) => Number(number));
    for (const ids of [[1, 2], [2, 1], [2]]) {
      for (const { node } of sites) {
        const tunnel = { routes: [...SPACE, `172.16.${ids.length}.0/24`] };
        writeFileSync(
          node.file,
          stringify({ ...parse(readFileSync(node.file, "utf8")), ...keyed(ids), tunnel }),
        );
        expect(await cli("reload", "-c", node.file)).toMatchObject({ status: 0 });
        const count = answered().length;
        await expect.poll(() => answered().length).toBeGreaterThan(count + 20);
      }
    }
    const numbers = answered().sort((a, b) => a - b);
    await ping.end("SIGINT");
    // The last few may overtake one that is still on its way.
    expect(numbers.slice(0, -5)).toEqual(numbers.slice(0, -5).map((_, index) => index + 1));
    expect(router.ip("route show dev lisp0").match(/^\S+/gm)).toEqual(["10.0.0.0/8", "172.16.1.0/24"]);
    for (const { node } of sites) {
      const { "link-local": _, ...drops } = await dropsAt(node);
      expect(drops).toEqual({});
    }
  },
);

test("an open state directory in which another user has left a link is refused", async (context) => {
  const lab = new Overlay(context);
  const directory = join(lab.directory, "node.state");
  mkdirSync(directory);
  chmodSync(directory, 0o777);
  writeFileSync(join(directory, "identity.json"), "");
  symlinkSync(lab.write("precious", "untouched"), join(directory, "nonces.json.new"));
  lchownSync(join(directory, "nonces.json.new"), 65_534, 65_534);
  expect(
    await lab.host("router").cli("run", "-c", lab.write("node.yaml", { rloc: "127.0.0.1" })),
  ).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("another user has files in it"),
  });
});
