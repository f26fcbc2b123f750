// Real processes under a clock that starts in 1970, or steps.
import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Pki } from "../../nerd/support.ts";
import { BOOT, FakeClock } from "../../support/fake-clock.ts";
import { SITES } from "../../support/peer.ts";
import { cli, cliJson, Lab } from "../../support/processes.ts";

const members = (node) => expect.poll(async () => (await node.show("agreement")).length);
const doctor = (node) => expect.poll(async () => (await cli("doctor", "-c", node.file)).stdout);
const refusal = (node) =>
  expect.poll(async () => (await node.show("counters")).find(({ name }) => name === "untrusted")?.detail);

function start(lab, n, dncp, clock) {
  const file = lab.write(`n${n}.yaml`, { rloc: lab.address(n), sites: SITES, dncp });
  return lab.run(file, lab.address(n), clock?.prefix);
}

/** Returns the function that gives a node's `dncp` block, under an authority that has been there since 2019. */
function authority(context) {
  const pki = new Pki(context);
  const dates = "-startdate 20190101000000Z -enddate 20900101000000Z";
  pki.openssl(
    `req -new -nodes ${Pki.EC} -subj /CN=root -addext basicConstraints=CA:true -keyout root.key -out request`,
  );
  pki.openssl(
    `ca -batch -config ca.cnf -selfsign -keyfile root.key -notext ${dates} -in request -out root.pem`,
  );
  return (name, peers, dates) => {
    pki.issue(name, { name, by: "root", dates });
    return {
      peers,
      ca: pki.path("root.pem"),
      cert: pki.path(`${name}.pem`),
      "cert-key": pki.path(`${name}.key`),
    };
  };
}

const EXPIRED = "-startdate 20190101000000Z -enddate 20210101000000Z";

test("under a PKI a node in 1970 refuses its peers, names the clock, and joins when that is set", async (context) => {
  const [lab, block, clock] = [new Lab(), authority(context), new FakeClock(context, BOOT)];
  const node = await start(lab, 1, block("one", lab.address(2)), clock);
  await start(lab, 2, block("two", lab.address(1)));
  await doctor(node).toMatch(/\(dncp\) .* is not valid yet, and this machine's clock reads 1970/);
  await refusal(node).toMatch(/clock reads 1970/);
  clock.set();
  await members(node).toBe(2);
});

test("a clock set back does not admit an expired certificate, calling or called", async (context) => {
  const [lab, block, clock] = [new Lab(), authority(context), new FakeClock(context)];
  const own = block("one", lab.address(2));
  await (await start(lab, 1, own, clock)).end();
  clock.set("2020-06-01");
  const node = await start(lab, 1, own, clock);
  await start(lab, 2, block("two", lab.address(1), EXPIRED));
  await doctor(node).toMatch(/\(clock\).*\(dncp\) .* has expired; this machine's clock reads 2020/s);
  await refusal(node).toMatch(/has expired; this machine's clock reads 2020/);
  await members(node).toBe(1);
});

test("a peer that only a wrong clock let in is put out when the clock is set", async (context) => {
  const [lab, block, clock] = [new Lab(), authority(context), new FakeClock(context, "2020-06-01")];
  const node = await start(lab, 1, block("one", lab.address(2)), clock);
  await start(lab, 2, block("two", lab.address(1), EXPIRED));
  await members(node).toBe(2);
  clock.set();
  await members(node).toBe(1);
});

test("a node's own certificate has no date from the clock, and consensus works across 130 years", async (context) => {
  const lab = new Lab();
  const [early, late] = [BOOT, "2100-01-01"].map((date) => new FakeClock(context, date));
  const first = await start(lab, 1, { trust: "consensus", peers: lab.address(9) }, late);
  await cliJson("trust", "window", "2m", "-c", first.file);
  late.set("2101-01-01");
  await start(lab, 2, { trust: "consensus", peers: lab.address(1), "first-use": true }, early);
  await members(first).toBe(2);
  const { cert } = JSON.parse(readFileSync(join(lab.directory, "n1.state/certificate.json"), "utf8")).data;
  expect(Date.parse(new X509Certificate(cert).validFrom)).toBe(0);
});
