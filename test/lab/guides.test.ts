// The guides' own commands and files, run as they are printed. Those of the guides that need systemd are in
// edge-guide.test.ts and systemd.test.ts.
import { copyFileSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Overlay } from "../support/overlay.ts";
import { background, COMMAND, cli, execute } from "../support/processes.ts";
import { need, ROOT } from "../support/tools.ts";

function blocksOf(guide, language) {
  const text = readFileSync(join(ROOT, "docs/guides", `${guide}.md`), "utf8");
  return [...text.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, block]) => block);
}

/** A root shell on `host`, in a folder of its own, with the command installed. */
function shellOn(lab, { name, prefix }) {
  const cwd = join(lab.directory, name);
  mkdirSync(join(cwd, "bin"), { recursive: true });
  symlinkSync(COMMAND[1], join(cwd, "bin/lisp-decent"));
  const env = {
    ...process.env,
    PATH: `${cwd}/bin:${dirname(process.execPath)}:${process.env.PATH}:/usr/sbin`,
  };
  const run = (script) => execute([...prefix, "bash", "-ec", script], { cwd, env });
  return {
    file: (file = "lisp-decent.yaml") => join(cwd, file),
    run,
    async must(script) {
      const { status, stdout, stderr } = await run(script);
      expect(status, `${script}\n${stdout}${stderr}`).toBe(0);
      return stdout;
    },
    /** For a script that ends by starting the node. */
    async start(script) {
      const node = background(
        [...prefix, "bash", "-ec", script.replace(/(lisp-decent run) &\n$/, "exec $1")],
        { cwd, env },
      );
      await node.waitFor(/"msg":"ready"/);
    },
  };
}

function routerAt(lab, host) {
  return lab.connect(lab.host(`r${host}`), "eth0", "underlay", `192.0.2.${host}/24`);
}

test("joining a core seed-group", async (context) => {
  const lab = new Overlay(context);
  need(context, "openssl");
  const [core, first, second] = [1, 11, 12].map((host) => shellOn(lab, routerAt(lab, host)));
  const [coreFile, ownFile] = blocksOf("core-seed-group", "yaml");
  const [makeKeys, start, see] = blocksOf("core-seed-group", "sh");
  for (const name of ["core", "core-lookup", "west-site", "west-lookup"])
    for (const shell of name.startsWith("core") ? [core] : [core, first, second])
      writeFileSync(shell.file(`${name}.key`), `${name}-secret\n`);
  await first.must(makeKeys);
  for (const name of ["west.key", "hosts.key"]) copyFileSync(first.file(name), second.file(name));
  writeFileSync(core.file(), coreFile);
  writeFileSync(first.file(), ownFile);
  writeFileSync(second.file(), ownFile.replace("192.0.2.11", "192.0.2.12").replace("10.11.", "10.12."));
  for (const shell of [core, first, second]) await shell.start(start);
  await expect
    .poll(async () => (await first.run(see)).stdout)
    .toMatch(/192\.0\.2\.12 +member.*10\.12\.0\.0\/24.*192\.0\.2\.12 /s);
  expect(await core.must("lisp-decent show mappings")).not.toMatch(/\b10\.1/);
});

test("a PxTR lab", async (context) => {
  const lab = new Overlay(context);
  const shell = shellOn(lab, { name: "machine", prefix: [] });
  // A lab of its own, which leaves the reader's alone.
  const name = lab.switch.namespace.replace("-switch", "guide");
  onTestFinished(() => cli("lab", "down", "--name", name));
  const script = blocksOf("pxtr-lab", "sh")
    .join("")
    .replace(/lab (up|shell|down)/g, `$& --name ${name}`)
    .replace("/lisp-lab", `/${name}`);
  expect(await shell.must(script)).toMatch(
    /3 received.*10\.1\.0\.0\/24 .*198\.51\.100\.1.*natively-forward.*Reloaded.*3 received.*The lab is gone/s,
  );
});
