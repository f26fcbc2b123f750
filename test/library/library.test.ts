import { createSocket } from "node:dgram";
import { once } from "node:events";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { decodeMessage, startNode } from "../../library/index.ts";
import { KEY } from "../support/peer.ts";
import { cliJson, Lab } from "../support/processes.ts";

const sites = [{ name: "campus", key: KEY, prefixes: ["10.0.0.0/8", "[7]2001:db8::/32"] }];

const settingsOf = (lab, host, more = {}) => ({
  rloc: lab.address(host),
  "state-dir": join(lab.directory, `${host}.state`),
  sites,
  ...more,
});

async function start(...args) {
  const node = await startNode(...args);
  onTestFinished(() => node.stop());
  return node;
}

/** An xTR whose Map-Server is a socket that never answers. */
async function unanswered() {
  const lab = new Lab();
  const socket = createSocket("udp4").bind(4342, lab.address(1));
  onTestFinished(() => void socket.close());
  await once(socket, "listening");
  const node = await start(settingsOf(lab, 2, { "map-servers": [lab.address(1)] }));
  return { lab, node, next: async () => (await once(socket, "message"))[0] };
}

test("an EID is found from when it is confirmed until it is withdrawn", async () => {
  const lab = new Lab();
  const server = await start(lab.write("server.yaml", { rloc: lab.address(1), sites }));
  const xtr = await start(settingsOf(lab, 2, { "map-servers": [lab.address(1)] }));
  const find = (host = 9) => server.lookup(`[7]2001:db8:1::${host}`, { refresh: true });
  const locators = [{ address: lab.address(2), priority: 1, weight: 100, reachable: true }];
  for (const ttl of [5, 7]) {
    expect(await xtr.register("[7]2001:DB8:1:0::/48", { ttl })).toEqual([lab.address(1)]);
    expect(await find(ttl)).toEqual([{ eid: "[7]2001:db8:1::/48", ttl, action: "no-action", locators }]);
  }
  await xtr.withdraw("[7]2001:db8:1::/48");
  await expect.poll(find).toMatchObject([{ locators: [] }]);
  await Promise.all(Array.from({ length: 200 }, (_, n) => xtr.register(`10.1.${n}.0/24`)));
  expect(await cliJson("show", "-c", join(lab.directory, "server.yaml"))).toMatchObject([{ mappings: 200 }]);
  await xtr.stop();
  expect(await server.lookup("10.1.7.1")).toMatchObject([{ locators: [] }]);
});

test("an earlier confirmation does not count for a changed registration", async () => {
  const lab = new Lab();
  const server = await start(settingsOf(lab, 1));
  const xtr = await start(settingsOf(lab, 2, { "map-servers": [lab.address(1)] }));
  await xtr.register("10.1.0.0/24");
  await server.stop();
  await expect(xtr.register("10.1.0.0/24", { ttl: 3, timeout: 0 })).rejects.toThrow(
    `no Map-Server has confirmed 10.1.0.0/24 yet, and the node keeps trying; check that ${lab.address(1)} runs`,
  );
});

test("withdrawing and stopping end the calls that wait", async () => {
  const { node } = await unanswered();
  const forEver = { timeout: Number.POSITIVE_INFINITY };
  const withdrawn = expect(node.register("10.1.0.0/24", forEver)).rejects.toThrow("withdrawn before");
  await node.withdraw("10.1.0.0/24");
  await withdrawn;
  const calls = Promise.allSettled([node.register("10.2.0.0/24", forEver), node.lookup("10.3.0.1")]);
  await node.stop();
  expect((await calls).map(({ reason }) => reason.message)).toEqual(Array(2).fill("the node was stopped"));
  await expect(node.lookup("10.3.0.1")).rejects.toThrow("the node was stopped");
});

test.for([
  [(node) => node.lookup("10.1.0.7/24"), /host bits/],
  [(node) => node.lookup(7), /eid takes a string, not number/],
  [(node) => node.lookup("10.1.0.7", { refresh: 1 }), /refresh takes a boolean/],
  [(node) => node.lookup("10.1.0.7", { layer: "west" }), /no layer "west"/],
  [(node) => node.register("172.16.0.0/24"), /172.16.0.0\/24/],
  [(node) => node.register("10.1.0.0/24", { ttl: 0.5 }), /ttl takes whole minutes/],
  [(node) => node.register("10.1.0.0/24", { timeout: Number.NaN }), /timeout takes milliseconds/],
  [(node) => node.withdraw("10.1.0.0/24"), /does not register/],
])("wrong call %$ rejects with its cause", async ([call, pattern]) => {
  await expect(call(await start(settingsOf(new Lab(), 1)))).rejects.toThrow(pattern);
});

test("an error in the settings gives the place and the cause", async () => {
  const lab = new Lab();
  const failure = (config) => startNode(config).catch(({ name, message }) => `${name} ${message}`);
  const faulty = settingsOf(lab, 1, { eids: ["10.1.0.7/24"] });
  expect(await failure(faulty)).toBe(
    "ConfigError settings eids[0]: 10.1.0.7/24 has host bits set; write 10.1.0.0/24 or 10.1.0.7/32",
  );
  expect(await failure(lab.write("bad.yaml", faulty))).toMatch(/bad\.yaml:\d+:\d+ eids\[0\]: 10.1.0.7/);
  expect(await failure({ rloc: lab.address(1) })).toMatch(/settings state-dir: this is missing/);
  expect(await failure(settingsOf(lab, 1, { sites: [{ ...sites[0], key: null }] }))).toMatch(
    /settings sites\[0\].key: this has no value/,
  );
  await start(settingsOf(lab, 1));
  expect(await failure(settingsOf(lab, 2, { rloc: lab.address(1) }))).toMatch(
    /settings rloc: .*already in use/,
  );
  // The start that failed holds nothing.
  await start(settingsOf(lab, 2));
});

test("a logger is told what the node does", async () => {
  const lines = [];
  const log = (fields, message) => lines.push({ ...fields, message });
  const node = await start(settingsOf(new Lab(), 1), { logger: { info: log, warn: log, error: log } });
  await node.register("10.1.0.0/24");
  expect(lines).toContainEqual({ eid: "10.1.0.0/24", message: "EID added" });
});

test("what a node sends decodes, and what is cut short does not", async () => {
  const { lab, node, next } = await unanswered();
  node.lookup("10.3.0.1").catch(() => undefined);
  expect(decodeMessage(await next())).toMatchObject({
    type: "map-request",
    encapsulated: true,
    eids: ["10.3.0.1/32"],
    mac: "none",
  });
  node.register("10.1.0.0/24").catch(() => undefined);
  let bytes = await next();
  while (decodeMessage(bytes).type !== "map-register") bytes = await next();
  expect(decodeMessage(bytes)).toMatchObject({
    encapsulated: false,
    flags: expect.arrayContaining(["want-map-notify"]),
    records: [{ eid: "10.1.0.0/24", ttl: 10, locators: [{ address: lab.address(2) }] }],
  });
  const macs = [[], ["wrong"], ["wrong", KEY]].map((keys) => decodeMessage(bytes, { keys }).mac);
  expect(macs).toEqual(["unchecked", "invalid", "valid"]);
  expect(() => decodeMessage(bytes.subarray(0, 20))).toThrow(/^cannot decode the message: \w/);
  expect(() => decodeMessage("10")).toThrow(TypeError);
});
