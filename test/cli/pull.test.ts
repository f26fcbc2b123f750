// @module-tag slow
import { createHash } from "node:crypto";
import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { allRegistered, background, cliJson, Lab, locatorsAt } from "../support/processes.ts";
import { need, range } from "../support/tools.ts";

const setOf = (block) => createHash("sha256").update(`[0]${block}`).digest()[31] % 4;

test("four sets behind dnsmasq", async (context) => {
  const lab = new Lab();
  const hosts = range(8, 1);
  const dnsmasq = background([
    need(context, "dnsmasq"),
    ...[
      "--no-daemon",
      "--conf-file=/dev/null",
      "--no-resolv",
      "--no-hosts",
      "--bind-interfaces",
      "--local=/ms.test/",
    ],
    ...["--port=5353", `--listen-address=${lab.address(53)}`, "--local-ttl=60"],
    ...hosts.map((n) => `--host-record=${(n - 1) >> 1}.ms.test,${lab.address(n)}`),
  ]);
  await dnsmasq.waitFor(/started/);
  const decent = {
    mode: "pull",
    domain: "ms.test",
    modulus: 4,
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": [`${lab.address(53)}:5353`],
  };
  const nodes = await Promise.all(
    hosts.map((n) => lab.start(n, { sites: SITES, eids: [`10.${n}.0.0/24`], decent })),
  );
  await allRegistered(nodes);

  for (const [index, node] of nodes.entries()) {
    const expected = hosts.map((n) => `10.${n}.0.0/24`).filter((block) => setOf(block) === index >> 1);
    expect((await cliJson("show", "mappings", "-c", node.file)).map(({ eid }) => eid)).toEqual(expected);
    for (const n of hosts) {
      const answers = new Set();
      for (const last of range(256)) answers.add(await locatorsAt(node, `10.${n}.0.${last}`));
      expect([...answers]).toEqual([lab.address(n)]);
    }
  }

  await nodes.splice(setOf("10.1.0.0/24") * 2, 1)[0].end("SIGKILL");
  for (const node of nodes) {
    for (const last of range(4)) expect(await locatorsAt(node, `10.1.0.${last}`)).toBe(lab.address(1));
    expect(await cliJson("lig", "10.1.0.9", "-c", node.file)).toMatchObject([
      { records: [{ eid: "10.1.0.0/24" }] },
    ]);
  }
});
