import { createSocket } from "node:dgram";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { ipAddress } from "../../wire/address.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { parseIp } from "../../wire/ip.ts";
import { writeMapRequest } from "../../wire/map-request.ts";
import { encode, nonceOf, PROXY, record, SITES, signed } from "../support/peer.ts";
import { COMMAND, execute, Lab } from "../support/processes.ts";
import { range } from "../support/tools.ts";

const batched = process.platform === "linux" && process.env.LISP_DECENT_TRANSPORT !== "dgram";

test("show status names the transport, and an unknown one is refused", async () => {
  const node = await new Lab().start(1, { sites: SITES });
  expect(await node.show("status")).toMatchObject([{ transport: batched ? "recvmmsg" : "dgram" }]);
  const env = { ...process.env, LISP_DECENT_TRANSPORT: "fast" };
  const { status, stderr } = await execute([...COMMAND, "run", "-c", node.file], { env });
  expect([status, stderr]).toEqual([2, expect.stringMatching(/LISP_DECENT_TRANSPORT.*auto.*dgram/)]);
});

// The portable transport has one queue, and makes no such promise.
if (batched)
  test("lookups that overflow the node's queue cost no registration", async () => {
    const lab = new Lab();
    const node = await lab.start(1, { sites: SITES, limits: { "per-source-rate": "off" } });
    const socket = createSocket("udp4");
    onTestFinished(() => void socket.close());
    await once(socket.bind(0, lab.address(2)), "listening");
    const send = (bytes) => new Promise((resolve) => socket.send(bytes, 4342, node.address, resolve));
    const itrRlocs = [ipAddress(parseIp(lab.address(2)))];
    const request = encode((writer) =>
      writeMapRequest(writer, {
        flags: 0,
        nonce: nonceOf(1),
        itrRlocs,
        records: [{ eid: parseEid("10.1.0.1") }],
      }),
    );
    node.signal("SIGSTOP");
    for (const _ of range(40_000)) await send(request);
    for (const n of range(100, 1))
      await send(
        signed("map-register", record(`10.1.${n}.0/24`, "192.0.2.1"), { flags: PROXY, nonce: nonceOf(n) }),
      );
    node.signal("SIGCONT");
    await expect.poll(() => node.show("mappings")).toHaveLength(100);
    const udp = (await execute(["cat", "/proc/net/udp"])).stdout
      .split("\n")
      .map((line) => line.trim().split(/ +/));
    const local = `${Buffer.from(parseIp(node.address)).reverse().toString("hex").toUpperCase()}:10F6`;
    const dropped = udp.filter((fields) => fields[1] === local).map((fields) => fields.at(-1) !== "0");
    expect(dropped.sort()).toEqual([false, true]);
  });
