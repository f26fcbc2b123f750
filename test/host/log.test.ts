import { createSocket } from "node:dgram";
import { Writable } from "node:stream";
import { expect, onTestFinished, test } from "vitest";
import { createLog } from "../../host/system/log.ts";
import { printable } from "../../wire/ip.ts";
import { CONTROLS, HOSTILE } from "../admin/support.ts";
import { nonceOf, record, SITES, signed } from "../support/peer.ts";
import { background, COMMAND, cli, jsonLines, Lab } from "../support/processes.ts";
import { need, range } from "../support/tools.ts";

/** Runs a node with a hostile site name, and sends it a hostile EID. `wrap` gives the command to run. */
async function besiege(wrap = (command) => command) {
  const lab = new Lab();
  const sites = [{ ...SITES[0], name: HOSTILE }];
  const file = lab.write("node.yaml", { rloc: lab.address(1), sites, eids: ["10.1.0.0/24"] });
  const node = background(wrap([...COMMAND, "run", "-c", file]), {
    stdio: "pipe",
    env: { ...process.env, SHELL: "/bin/sh" },
  });
  await node.waitFor(/registered/);
  const socket = createSocket("udp4");
  onTestFinished(() => socket.close());
  const register = signed("map-register", record(`'${HOSTILE}'`, "192.0.2.1"), { nonce: nonceOf(1) });
  socket.bind(0, lab.address(2), () => socket.send(register, 4342, lab.address(1)));
  await node.waitFor(/no-site.*\r?\n/);
  return { node, file };
}

test("to a pipe the log is JSON lines, which hold names exactly and are safe on a terminal", async () => {
  const { node, file } = await besiege();
  expect(node.output).not.toMatch(CONTROLS);
  const lines = jsonLines(node.output);
  for (const { time, level } of lines)
    expect(`${level} ${time}`).toMatch(/^(info|warn) \d{4}-\d\d-\d\dT[\d:.]{12}Z$/);
  expect(lines.find(({ msg }) => msg === "registered").site).toBe(HOSTILE);
  expect(lines.at(-1)).toMatchObject({
    level: "warn",
    reason: "no-site",
    total: 1,
    msg: expect.stringContaining("<script>"),
  });
  for (const words of ["show sites", "show sites --json", "show counters", "doctor"]) {
    const { stdout } = await cli(...words.split(" "), "-c", file);
    expect(stdout).toContain("<script>");
    expect(stdout).not.toMatch(CONTROLS);
  }
});

test("on a terminal the log is plain lines, which no name can break or steer", async (context) => {
  const script = need(context, "script");
  const quoted = (command) => command.map((word) => `'${word}'`).join(" ");
  const { node } = await besiege((command) => [script, "-qefc", `exec ${quoted(command)}`, "/dev/null"]);
  const lines = node.output.trimEnd().split("\r\n");
  for (const line of lines) {
    expect(line).toMatch(/^\d\d:\d\d:\d\d\.\d{3} (info|warn) {2}\S/);
    expect(line).not.toMatch(CONTROLS);
  }
  expect(node.output).toContain(` site="${printable(HOSTILE.replaceAll('"', '\\"'))}"`);
  expect(lines.at(-1)).toMatch(/dropped: .* reason=no-site peer=127\.[\d.:]+ total=1$/);
  await node.end();
});

test("a reader that is stuck costs a bounded backlog, and is told what it lost", async () => {
  let [output, release] = ["", undefined];
  const stream = new Writable({
    write(chunk, _encoding, done) {
      output += chunk;
      if (release) done();
      else release = done;
    },
  });
  const log = createLog(stream);
  for (const n of range(100_000)) log.info({ n }, "one of many");
  expect(stream.writableLength).toBeLessThan(1.1e6);
  release();
  await expect.poll(() => output).toContain("fell behind");
  log.info({}, "after");
  const lines = jsonLines(output);
  const [notice, last] = lines.splice(-2);
  expect(lines.map(({ n }) => n)).toEqual(range(100_000 - notice.lines));
  expect(last.msg).toBe("after");
});
