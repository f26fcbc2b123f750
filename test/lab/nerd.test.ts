import { execFileSync } from "node:child_process";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { expectNerd, mockSource, NAME, nginxCommand, Pki } from "../nerd/support.ts";
import { Overlay, SITES, SPACE } from "../support/overlay.ts";
import { allRegistered, Lab } from "../support/processes.ts";
import { range } from "../support/tools.ts";

test("a PxTR restarted with every Map-Server and web server down forwards its first packet", async (context) => {
  const [lab, pki] = [new Overlay(context), new Pki(context)];
  const [server, web, site] = [lab.router("ms", 9), lab.router("web", 80), lab.site(1)];
  const proxy = lab.forwarding(lab.router("pxtr", 3));
  const outsider = lab.hostBehind(proxy, "out", ["203.0.113.", "2001:db8:e::"]);
  site.router.ip(`route add default via ${proxy.ipv4}`);
  const mapServer = await server.start({ rloc: server.ipv4, sites: SITES });
  const common = { sites: SITES, "map-servers": server.ipv4 };
  const xtr = await site.router.start({
    rloc: site.router.ipv4,
    ...common,
    eids: site.eids,
    tunnel: { routes: SPACE },
  });
  await allRegistered([xtr]);
  await pki.release(1, [`10.1.0.0/24,${site.router.ipv4}`]);
  const nginx = web.background(...nginxCommand(context, pki, `listen ${web.ipv4}:80;`));
  const databases = [{ name: NAME, sources: `http://${web.ipv4}/`, anchor: pki.anchor }];
  const settings = { rloc: proxy.ipv4, ...common, tunnel: { routes: SPACE, pitr: true } };
  const first = await proxy.start({ ...settings, nerd: { databases } });
  await expectNerd(first, { version: 1 });
  // While the Map-Server is up, its answer takes over from NERD's.
  expect(await lab.ping(outsider, site.host.ipv4, 1)).toBe(1);
  await expect.poll(() => first.show("cache")).toMatchObject([{ eid: "10.1.0.0/24", packets: 0 }]);
  // One at a time, because a single ping is never sent again.
  for (const packets of [1, 2]) {
    expect(await lab.ping(outsider, site.host.ipv4, 1)).toBe(1);
    expect(await first.show("cache")).toMatchObject([{ packets }]);
  }
  for (const each of [first, mapServer, nginx]) await each.end("SIGKILL");
  const second = await proxy.start({ ...settings, nerd: { databases } });
  expect([await lab.ping(outsider, site.host.ipv4, 1), await second.show("cache")]).toEqual([1, []]);
  await second.end();
  await proxy.start(settings);
  expect(await lab.ping(outsider, site.host.ipv4, 1)).toBe(0);
});

test("on a full disk the last good version stays, and the update follows once there is room", async (context) => {
  const [lab, pki, source] = [new Lab(), new Pki(context), await mockSource()];
  const disk = join(lab.directory, "n1.state");
  mkdirSync(disk);
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=64k", "none", disk]);
  onTestFinished(() => void execFileSync("umount", ["--lazy", disk]));
  const rows = range(9000).map((n) => `10.${n >> 8}.${n & 255}.0/24,192.0.2.1`);
  const databases = [
    { name: NAME, sources: source.url, anchor: pki.anchor, poll: "100ms", "max-changes": 9000 },
  ];
  source.offer(1, await pki.file(1, rows.slice(0, 10)));
  const node = await lab.start(1, { nerd: { databases } });
  await expectNerd(node, { version: 1 });
  source.offer(2, await pki.file(2, rows));
  await expectNerd(node, { version: 1, problem: expect.stringMatching(/the disk is full/) });
  await node.end("SIGKILL");
  const again = await lab.start(1, { nerd: { databases } });
  expect(await again.show("nerd")).toMatchObject([{ version: 1, entries: 10 }]);
  execFileSync("mount", ["-o", "remount,size=1m", disk]);
  await expectNerd(again, { version: 2, entries: 9000 });
});
