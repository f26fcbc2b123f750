// @module-tag slow
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { expect, test } from "vitest";
import { SITES } from "../support/peer.ts";
import { allRegistered, background, cli, cliJson, execute, Lab, locatorsAt } from "../support/processes.ts";
import { need, range } from "../support/tools.ts";

const membersAt = async (node) => (await node.show("agreement")).length;

async function everyoneAgrees(nodes) {
  for (const node of nodes) await expect.poll(() => membersAt(node)).toBe(nodes.length);
}

test("five processes go from modulus 2 to 5 under continuous lookups, with none failed or wrong", async (context) => {
  const lab = new Lab();
  const hosts = range(5, 1);
  const options = [
    "-d",
    "--conf-file=/dev/null",
    "--no-resolv",
    "--no-hosts",
    "--bind-interfaces",
    "--local=/ms.test/",
    "--port=5353",
  ];
  const records = hosts.map((n) => `--host-record=${n - 1}.ms.test,${lab.address(n)}`);
  await background([
    need(context, "dnsmasq"),
    ...options,
    `--listen-address=${lab.address(53)}`,
    ...records,
  ]).waitFor(/started/);
  const decent = {
    mode: "pull",
    domain: "ms.test",
    "lookup-lengths": { "10.0.0.0/8": 24 },
    "dns-servers": `${lab.address(53)}:5353`,
  };
  const start = (n, modulus) =>
    lab.start(n, {
      sites: SITES,
      eids: range(20).map((block) => `10.${n}.${block}.0/24`),
      decent: { ...decent, modulus },
      dncp: { key: "agree-secret" },
    });
  const nodes = await Promise.all(hosts.map((n) => start(n, n < 5 ? 2 : undefined)));
  await everyoneAgrees(nodes);
  await allRegistered(nodes);

  const odd = await start(6, 3);
  await everyoneAgrees([...nodes, odd]);
  expect(await cli("doctor", "-c", nodes[0].file)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining(`${odd.address}: its modulus is 3, and this node's is 2`),
  });
  expect((await cli("show", "agreement", "-c", nodes[0].file)).stdout).toMatch(
    new RegExp(`${odd.address} +no +\\S+ +pull +3 .* modulus\\n$`),
  );
  await odd.end();
  await everyoneAgrees(nodes);
  expect(await cli("doctor", "-c", nodes[0].file)).toMatchObject({
    status: 0,
    stdout: "No problem found.\n",
  });

  let [asked, running] = [0, true];
  const lookUp = async (node) => {
    const wrong = [];
    while (running) {
      const [owner, block] = [1 + (++asked % 5), (asked >> 3) % 20];
      const answer = await locatorsAt(node, `10.${owner}.${block}.9`, 1).catch(String);
      if (answer !== lab.address(owner)) wrong.push(answer);
    }
    return wrong;
  };
  const lookups = Promise.all(nodes.map(lookUp));
  const progress = await cliJson("reshard", "--modulus", "5", "-c", nodes[3].file).finally(() => {
    running = false;
  });
  expect(progress.at(-1)).toMatchObject({ from: 2, to: 5, phase: "done", ready: 5 });
  expect([(await lookups).flat(), asked > nodes.length]).toEqual([[], true]);
  await context.annotate(`${asked} lookups`);
  await expect
    .poll(async () => (await Promise.all(nodes.map((node) => node.show("mappings")))).flat().length)
    .toBe(100);

  await nodes[2].end("SIGKILL");
  expect(await cliJson("zone", "-c", nodes[2].file)).toContainEqual(
    expect.objectContaining({ name: "4.ms.test" }),
  );
  expect(await (await start(3, 2)).show("sets")).toHaveLength(5);
  expect(await cli("reshard", "--modulus", "6", "-c", nodes[0].file)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/stays 5, because of .*5.ms.test: no such name/),
  });
});

test("a node is admitted by one trust allow and put out by one trust deny", {
  tags: "runtime",
}, async (context) => {
  const lab = new Lab();
  const decent = { mode: "push", group: "233.252.1.1", key: "group-secret", seeds: lab.address(1) };
  const nodes = [];
  const fingerprints = [];
  for (const n of range(3, 1)) {
    nodes.push(
      await lab.start(n, {
        sites: SITES,
        eids: `10.${n}.0.0/24`,
        decent,
        dncp: { trust: "consensus", "first-use": n > 1 },
      }),
    );
    fingerprints.push((await cliJson("trust", "list", "-c", nodes.at(-1).file))[0].fingerprint);
    if (n === 1) continue;
    const member = nodes.at(-2);
    await expect
      .poll(() => cliJson("trust", "list", "-c", member.file))
      .toContainEqual(
        expect.objectContaining({
          fingerprint: fingerprints.at(-1),
          name: lab.address(n),
          verdict: "neutral",
        }),
      );
    expect(await membersAt(member)).toBe(n - 1);
    expect(await cli("trust", "allow", fingerprints.at(-1).slice(0, 16), "-c", member.file)).toMatchObject({
      status: 0,
    });
    await everyoneAgrees(nodes);
  }
  const openssl = need(context, "openssl");
  const { stdout } = await execute([
    "sh",
    "-c",
    `"$0" s_client -connect ${lab.address(3)}:4344 </dev/null | "$0" x509 -noout -fingerprint -sha256`,
    openssl,
  ]);
  expect(stdout.replaceAll(":", "").toLowerCase()).toContain(fingerprints[2]);

  await expect.poll(() => locatorsAt(nodes[1], "10.3.0.1")).toBe(lab.address(3));
  expect((await cli("trust", "deny", fingerprints[2], "-c", nodes[0].file)).stdout).toMatch(
    /^Denied .* Change every shared key/,
  );
  await everyoneAgrees(nodes.slice(0, 2));
  for (const node of nodes.slice(0, 2)) await expect.poll(() => locatorsAt(node, "10.3.0.1")).toBe("");
  expect(await cli("trust", "allow", "abc", "-c", nodes[0].file)).toMatchObject({ status: 2 });
});

/** Certificates from OpenSSL. `name` is signed by `issuer`, or by itself. */
function certify(context, { directory }, name, issuer) {
  const signing = issuer ? ["-CA", `${issuer}.pem`, "-CAkey", `${issuer}.key`] : [];
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", `${name}.key`];
  execFileSync(
    need(context, "openssl"),
    ["req", "-x509", ...key, ...signing, "-subj", `/CN=${name}`, "-out", `${name}.pem`],
    { cwd: directory, stdio: "ignore" },
  );
  return { cert: `${name}.pem`, "cert-key": `${name}.key` };
}

async function expectRefused(member, stranger, cause) {
  await expect
    .poll(async () => (await member.show("counters")).find(({ name }) => name === "untrusted")?.detail)
    .toMatch(cause);
  expect(await membersAt(stranger)).toBe(1);
  expect(await cli("doctor", "-c", stranger.file)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining(`(dncp) ${member.address}`),
  });
}

test("a pre-shared key admits those who have it, and no certificate stands in for it", {
  tags: "runtime",
}, async (context) => {
  const lab = new Lab();
  const start = (n, peer, dncp) =>
    lab.start(n, { sites: SITES, dncp: { peers: lab.address(peer), ...dncp } });
  const nodes = [
    await start(1, 2, { keys: [{ key: "one" }, { key: "two", "key-id": 2 }] }),
    await start(2, 1, { key: "two", "key-id": 2 }),
  ];
  await everyoneAgrees(nodes);
  await expectRefused(nodes[0], await start(3, 1, { key: "guess" }), /handshake failed/);
  await start(4, 9, { trust: "consensus", ...certify(context, lab, "impostor") });
  const caller = await start(5, 4, { key: "one" });
  await expect
    .poll(async () => (await cli("doctor", "-c", caller.file)).stdout)
    .toMatch(/shows a certificate, and this node uses a key/);
});

test("a PKI admits what its authority signed, and so does a consensus that trusts the authority", {
  tags: "runtime",
}, async (context) => {
  const lab = new Lab();
  for (const name of ["ca", "rogue"]) certify(context, lab, name);
  const start = (n, issuer, dncp) =>
    lab.start(n, {
      sites: SITES,
      dncp: { peers: lab.address(1), ...certify(context, lab, `node${n}`, issuer), ...dncp },
    });
  const nodes = [await start(1, "ca", { ca: "ca.pem" }), await start(2, "ca", { ca: "ca.pem" })];
  await everyoneAgrees(nodes);
  await expectRefused(nodes[0], await start(3, "rogue", { ca: "ca.pem" }), /not from the dncp ca/);

  const read = (name) => execFileSync("cat", [join(lab.directory, `${name}.pem`)], { encoding: "utf8" });
  const trusted = execFileSync(need(context, "openssl"), ["x509", "-noout", "-fingerprint", "-sha256"], {
    input: read("ca"),
    encoding: "utf8",
  })
    .split("=")[1]
    .trim();
  const withChain = (n, issuer) => {
    const files = certify(context, lab, `node${n}`, issuer);
    lab.write(files.cert, read(`node${n}`) + read("ca"));
    return lab.start(n, {
      sites: SITES,
      dncp: { peers: lab.address(4), trust: "consensus", trusted, ...files },
    });
  };
  const agreed = [await withChain(4, "ca"), await withChain(5, "ca")];
  await everyoneAgrees(agreed);
  // It shows the authority's certificate after one that the authority never signed.
  await expectRefused(agreed[0], await withChain(6, "rogue"), /no member has allowed/);
});
