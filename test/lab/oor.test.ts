import { expect, test } from "vitest";
import { mapServerConf, oorCommand, xtrConf } from "../support/oor.ts";
import { Overlay, SITES, SPACE } from "../support/overlay.ts";
import { allRegistered } from "../support/processes.ts";

const LEGACY = [{ ...SITES[0], legacy: true }];

/** Our xTR at site 1, its xTR at site 2, and a Map-Server that is also the gateway its xTR insists on. */
async function setUp(context) {
  const binary =
    process.env.OOR_BINARY ?? context.skip("OOR_BINARY does not name an Open Overlay Router binary");
  const lab = new Overlay(context);
  const [ours, theirs, server] = [lab.site(1), lab.site(2), lab.forwarding(lab.router("ms", 9))];
  theirs.router.ip(`route add default via ${server.ipv4}`);
  const startOor = async (host, conf) => {
    // Its Map-Server crashes when a link changes state.
    await expect.poll(() => host.ip("-brief link show eth0")).toMatch(/ UP /);
    lab.write(`${host.name}.conf`, conf);
    const oor = host.background(...oorCommand(binary, lab.directory, `${host.name}.conf`));
    await expect.poll(() => host.must("ss", "-lun")).toContain(":4342");
    return oor;
  };
  const startXtrs = async () => {
    ours.node = await ours.router.start({
      rloc: ours.router.ipv4,
      sites: LEGACY,
      eids: ours.eids,
      "map-servers": [server.ipv4],
      tunnel: { routes: SPACE },
    });
    await startOor(theirs.router, xtrConf(theirs.router.ipv4, theirs.eids, server.ipv4));
    await allRegistered([ours.node]);
    for (const family of ["ipv4", "ipv6"])
      await expect.poll(() => ours.router.lig(theirs.host[family], server.ipv4)).toBe(theirs.router.ipv4);
  };
  const expectPings = async () => {
    for (const family of ["ipv4", "ipv6"]) {
      // It drops the packet that starts a lookup.
      await expect.poll(() => lab.ping(ours.host, theirs.host[family], 1)).toBe(1);
      expect([
        await lab.ping(ours.host, theirs.host[family]),
        await lab.ping(theirs.host, ours.host[family]),
      ]).toEqual([5, 5]);
    }
    await expect
      .poll(async () => (await ours.node.show("cache")).map(({ locators }) => locators[0].state))
      .toEqual(["up", "up"]);
  };
  return { lab, ours, theirs, server, startOor, startXtrs, expectPings };
}

test("its xTR uses our Map-Server, the xTRs ping each other, and it obeys our SMR", async (context) => {
  const { lab, ours, server, startXtrs, expectPings } = await setUp(context);
  await server.start({ rloc: server.ipv4, sites: LEGACY });
  await startXtrs();
  await expectPings();
  const capture = await lab.capture("underlay");
  await ours.router.cli("eid", "remove", ours.eids[0], "-c", ours.node.file);
  await expect
    .poll(() => capture.read("lisp.mreq.flags.smri == 1", "lisp.mreq.record.prefix.ipv4"))
    .toContainEqual(["10.1.0.0"]);
});

test("its ITR follows a move that only our Map-Server tells it of, and outlives that server's restart", async (context) => {
  const { lab, ours, theirs, server, startXtrs, expectPings } = await setUp(context);
  const node = await server.start({ rloc: server.ipv4, sites: LEGACY });
  await startXtrs();
  await expectPings();
  // The server has no tunnel, so as an ETR it solicits no one.
  await server.cli("eid", "add", "10.9.0.1", "-c", node.file);
  ours.router.ip("address add 10.9.0.1/32 dev lo");
  const capture = await lab.capture("underlay");
  await expect
    .poll(async () => {
      await lab.ping(theirs.host, "10.9.0.1", 1);
      return capture.read(`lisp-data && ip.dst == ${server.ipv4}`);
    })
    .not.toEqual([]);
  await ours.router.cli("eid", "add", "10.9.0.1", "-c", ours.node.file);
  await expect.poll(() => lab.ping(theirs.host, "10.9.0.1", 1)).toBe(1);
  await node.end();
  await lab.run(node.file, node.address, server.prefix);
  await expect
    .poll(() => capture.read("lisp.mreq.record.prefix.length == 0", "ip.dst"))
    .toContainEqual([theirs.router.ipv4]);
  await expectPings();
});

test("our xTR uses its Map-Server, and the xTRs ping each other", async (context) => {
  const { server, startOor, startXtrs, expectPings } = await setUp(context);
  await startOor(server, mapServerConf("eth0", SPACE));
  await startXtrs();
  await expectPings();
});
