import { createHmac } from "node:crypto";
import { describe, expect, test } from "vitest";
import { prefix, startLispers } from "../support/lispers.ts";
import { NamespaceLab } from "../support/namespaces.ts";
import { allRegistered } from "../support/processes.ts";
import { need, range } from "../support/tools.ts";

const KEY = "site-secret";
const SPACE = ["10.0.0.0/8", "2001:db8::/32", "[7]10.0.0.0/8", "[7]'host'"];
const SITES = [{ name: "campus", key: KEY, legacy: true, prefixes: SPACE }];
const ALGORITHMS = [
  { ours: "hmac-sha-1", theirs: "sha1", id: "1" },
  { ours: "hmac-sha-256", theirs: "sha2", id: "2" },
];

/** Router N's EIDs, each with something inside it to look up. */
const eidsOf = (n) => ({
  [`10.${n}.0.0/24`]: `10.${n}.0.9`,
  [`2001:db8:${n}::/48`]: `2001:db8:${n}::9`,
  [`[7]10.${n}.7.0/24`]: `[7]10.${n}.7.9`,
  [`[7]'host-${n}'`]: `[7]'host-${n}'`,
});

const database = (host, eids) => eids.map((eid) => ({ prefix: prefix(eid), rloc: { address: host.ipv4 } }));

const mapServer = (settings) => ({
  "authentication-type": "sha2",
  "authentication-key": KEY,
  "proxy-reply": "yes",
  "want-map-notify": "yes",
  ...settings,
});

/** Its Map-Resolver reaches its Map-Server only through DDT, so the host is its own root. */
const serving = (host) => ({
  site: {
    "site-name": "campus",
    "authentication-key": KEY,
    "allowed-prefix": SPACE.map((eid) => ({ ...prefix(eid), "accept-more-specifics": "yes" })),
  },
  "ddt-root": { address: host.ipv4 },
  "ms-authoritative-prefix": SPACE.map(prefix),
});

const held = async (node) => (await node.show("mappings")).map(({ eid }) => eid).sort();

/** Pings from an EID behind its ITR until the ITR has found a locator, and gives the one that it tunnels to. */
async function tunnelledTo(capture, host, source, destination) {
  const tunnelled = () => capture.read(`lisp-data && ip.dst == ${destination}`, "ip.dst");
  await expect
    .poll(async () => {
      await host.execute("ping", "-n", "-c3", "-i0.2", "-W0.2", "-I", source, destination);
      return tunnelled();
    })
    .not.toEqual([]);
  const [[outerAndInner]] = await tunnelled();
  return outerAndInner.split(",")[0];
}

/** Gives a host an EID to send from, and a next hop so that its packets reach the ITR's capture. */
function sendFrom(host, eid) {
  host.ip(`address add ${eid}/32 dev lo`);
  host.ip("neighbour add 198.51.100.254 lladdr 02:00:00:00:00:fe dev eth0");
  host.ip("route add 10.0.0.0/8 via 198.51.100.254");
}

/** Its ITR, once it has subscribed to 10.2.0.0/24 at our Map-Server and uses the locator that it was given. */
async function subscribed(context, family) {
  const lab = new NamespaceLab(context);
  const [them, us] = [lab.router("them", 1), lab.router("us", 2)];
  const capture = await lab.capture("underlay");
  const node = await us.start({ rloc: us[family], sites: SITES, pubsub: { key: KEY } });
  const hostEid = async (name, n) => {
    const host = lab.router(name, n);
    const rloc = [host.ipv4, { address: host.ipv6, priority: 2 }];
    await allRegistered([
      await host.start({ rloc, sites: SITES, eids: ["10.2.0.0/24"], "map-servers": [us[family]] }),
    ]);
    return host;
  };
  const first = await hostEid("old", 3);
  const peer = await startLispers(lab, them, ["etr", "itr"], {
    "map-server": mapServer({ address: us[family] }),
    "map-resolver": { address: us[family] },
    "map-cache": { prefix: { ...prefix("10.2.0.0/24"), "subscribe-request": "yes" } },
    "database-mapping": database(them, ["10.1.0.0/24"]),
  });
  sendFrom(them, "10.1.0.9");
  expect(await tunnelledTo(capture, them, "10.1.0.9", "10.2.0.9")).toBe(first.ipv4);
  return { capture, node, peer, them, hostEid };
}

/** It makes up an xTR-ID for each request, so one ITR can be several subscribers. */
const subscriberStates = async (node) => new Set((await node.show("subscribers")).map(({ state }) => state));

const GROUP = "233.252.1.1";
/** It keeps its registrations to itself for a minute, and then sends them once a minute. */
const SLOWLY = { timeout: 150_000, interval: 1000 };

/** lispers.net signs its membership only where its key-id is a valid algorithm number, and then as key-id 0. */
async function theirMember(lab, host, keyId) {
  const group = { ...prefix("0.0.0.0/0"), "group-prefix": `${GROUP}/32` };
  const blocks = serving(host);
  blocks.site["authentication-key"] = `[0]${KEY}[2]${KEY}`;
  blocks.site["allowed-prefix"].push(group);
  blocks["ms-authoritative-prefix"].push(group);
  return startLispers(lab, host, ["ms", "mr", "etr", "itr"], {
    "xtr-parameters": { "decentralized-push-xtr": "yes" },
    ...blocks,
    "map-server": mapServer({ address: GROUP, "authentication-key": `[${keyId}]${KEY}` }),
    "map-resolver": { address: host.ipv4 },
    "group-mapping": {
      "group-name": "members",
      "group-prefix": `${GROUP}/32`,
      "instance-id": 0,
      sources: { address: "0.0.0.0" },
    },
    "database-mapping": database(host, [`10.${host.ipv4.split(".")[3]}.0.0/24`]),
  });
}

const ourMember = (host, eid, settings) =>
  host.start({
    rloc: host.ipv4,
    sites: [
      {
        name: "campus",
        legacy: true,
        prefixes: SPACE,
        keys: [2, 0].map((id) => ({ "key-id": id, key: KEY })),
      },
    ],
    eids: [eid],
    decent: { mode: "push", group: GROUP, key: KEY, legacy: true, ...settings },
  });

const members = async (node) =>
  (await node.show("members")).filter(({ state }) => state === "member").map(({ address }) => address);

describe.skipIf(!process.env.LISPERS_NET)("with the lispers.net in LISPERS_NET", () => {
  test.for(ALGORITHMS)("its xTR uses our Map-Server, with $ours", async ({ theirs }, context) => {
    const lab = new NamespaceLab(context);
    const [them, us] = [lab.router("them", 1), lab.router("us", 2)];
    const capture = await lab.capture("underlay");
    await us.start({ rloc: us.ipv4, sites: SITES, eids: Object.keys(eidsOf(2)) });
    const peer = await startLispers(lab, them, ["etr", "itr"], {
      "map-server": mapServer({ address: us.ipv4, "authentication-type": theirs }),
      "map-resolver": { address: us.ipv4 },
      "database-mapping": database(them, Object.keys(eidsOf(1))),
    });

    for (const eid of Object.values(eidsOf(1))) await expect.poll(() => us.lig(eid, us.ipv4)).toBe(them.ipv4);
    for (const eid of Object.values(eidsOf(2)))
      expect(await peer.lig(eid, us.ipv4)).toContain(`RLOC: ${us.ipv4},`);
    expect(await peer.lig("10.9.9.9", us.ipv4)).toMatch(/10\.8\.0\.0\/13.*native-forward/s);
    sendFrom(them, "10.1.0.9");
    expect(await tunnelledTo(capture, them, "10.1.0.9", "10.2.0.9")).toBe(us.ipv4);
    expect(peer.log("traceback")).toBe("");
  });

  test.for(ALGORITHMS)("our xTR uses its Map-Server, with $ours", async ({ ours }, context) => {
    const lab = new NamespaceLab(context);
    const [them, a, b] = [lab.router("them", 1), lab.router("a", 2), lab.router("b", 3)];
    const peer = await startLispers(lab, them, ["ms", "mr"], serving(them));
    const settings = { sites: [{ ...SITES[0], algorithm: ours }], "map-servers": [them.ipv4] };
    const etr = await a.start({ rloc: a.ipv4, eids: Object.keys(eidsOf(2)), ...settings });
    const itr = await b.start({
      rloc: b.ipv4,
      eids: [{ prefix: "10.3.0.0/24", "proxy-reply": false }],
      ...settings,
    });
    await allRegistered([etr, itr]);

    for (const [eid, inside] of Object.entries(eidsOf(2))) {
      const { stdout, stderr } = await b.cli("lig", inside, "-c", itr.file, "--json");
      expect(stderr).toBe("");
      expect(JSON.parse(stdout).records).toMatchObject([{ eid, locators: [{ address: a.ipv4 }] }]);
    }
    expect(await a.lig("10.3.0.9", them.ipv4)).toBe(b.ipv4);
    expect(await a.lig("10.9.9.9", them.ipv4)).toBe("");
    await etr.end();
    await expect.poll(() => b.lig("10.2.0.9", them.ipv4)).toBe("");
    expect(peer.log("traceback")).toBe("");
  });

  test("our subscription to its Map-Server falls back to a plain lookup", async (context) => {
    const lab = new NamespaceLab(context);
    const [them, a, b] = [lab.router("them", 1), lab.router("a", 2), lab.router("b", 3)];
    const peer = await startLispers(lab, them, ["ms", "mr"], serving(them));
    const settings = { sites: SITES, "map-servers": [them.ipv4] };
    await allRegistered([await a.start({ rloc: a.ipv4, eids: ["10.2.0.0/24"], ...settings })]);
    const itr = await b.start({ rloc: b.ipv4, pubsub: { key: KEY }, ...settings });

    const { stdout } = await b.cli("lig", "10.2.0.9", "-c", itr.file, "--json");
    expect(JSON.parse(stdout).records).toMatchObject([{ locators: [{ address: a.ipv4 }] }]);
    expect(itr.output).toMatch(/"reason":"bad-mac","peer":"198\.51\.100\.1:/);
    expect(await itr.show("subscriptions")).toEqual([]);
    expect(peer.log("traceback")).toBe("");
  });

  test("its ITR subscribes to our Map-Server over IPv4, but never acknowledges", async (context) => {
    const { node, peer } = await subscribed(context, "ipv4");
    await expect.poll(() => peer.log("itr")).toMatch(/Send Map-Notify-Ack.*\n.*\n.*sendto\(\) failed/);
    expect(await subscriberStates(node)).toEqual(new Set(["confirming"]));
  });

  test("its ITR subscribes to our Map-Server over IPv6, and follows a move", async (context) => {
    const { capture, node, peer, them, hostEid } = await subscribed(context, "ipv6");
    await expect.poll(() => subscriberStates(node)).toEqual(new Set(["subscribed"]));
    const requests = () => capture.read(`ipv6.src == ${them.ipv6} && lisp.type == 8`);
    const before = await requests();
    expect(before).not.toEqual([]);
    const moved = await hostEid("new", 4);
    await expect.poll(() => peer.log("itr")).toContain(`rloc: ${moved.ipv4}`);
    expect(await tunnelledTo(capture, them, "10.1.0.9", "10.2.0.10")).toBe(moved.ipv4);
    expect(await requests()).toEqual(before);
    expect(peer.log("traceback")).toBe("");
  });

  test("each serves one set of a pull system, and finds the other's EIDs in both", async (context) => {
    const lab = new NamespaceLab(context);
    const [them, us, dns] = [lab.router("them", 1), lab.router("us", 2), lab.router("dns", 53)];
    const capture = await lab.capture("underlay");
    const dnsmasq = dns.background(
      need(context, "dnsmasq"),
      ...["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/ms.test/"],
      ...[them, us].map(({ ipv4 }, index) => `--host-record=${index}.ms.test,${ipv4}`),
    );
    await dnsmasq.waitFor(/started/);

    const setOf = (eid) =>
      createHmac("sha256", "lisp-decent")
        .update(eid.startsWith("[") ? eid : `[0]${eid}`)
        .digest()
        .readUIntBE(0, 6) % 2;
    const oneInEachSet = (make) =>
      [0, 1].map((set) =>
        range(30, 1)
          .map(make)
          .find((eid) => setOf(eid) === set),
      );
    const hostsOf = (n) => [
      ...oneInEachSet((i) => `10.${n}.0.${i}/32`),
      ...oneInEachSet((i) => `2001:db8:${n}::${i}/128`),
      ...oneInEachSet((i) => `[7]10.${n}.7.${i}/32`),
    ];
    const theirs = [
      ...hostsOf(1),
      ...oneInEachSet((i) => `10.3.${i}.0/24`),
      ...oneInEachSet((i) => `[7]'host-${i}'`),
    ];
    const ours = hostsOf(2);

    const node = await us.start({
      rloc: us.ipv4,
      sites: [{ ...SITES[0], algorithm: "hmac-sha-256" }],
      eids: [...ours, "10.4.0.0/24"],
      decent: {
        mode: "pull",
        domain: "ms.test",
        modulus: 2,
        hash: "lispers.net",
        "lookup-lengths": { "10.3.0.0/16": 24 },
        "dns-servers": [dns.ipv4],
      },
    });
    const names = ["0.ms.test", "1.ms.test"];
    const blocks = {
      "xtr-parameters": {
        "decentralized-pull-xtr-modulus": 2,
        "decentralized-pull-xtr-dns-suffix": "ms.test",
      },
      ...serving(them),
      "map-server": names.map((name) => mapServer({ "dns-name": name })),
      "map-resolver": names.map((name) => ({ "dns-name": name })),
      "database-mapping": database(them, theirs),
    };
    const peer = await startLispers(lab, them, ["ms", "mr", "etr", "itr"], blocks, dns.ipv4);
    await allRegistered([node]);

    const inOurSet = [...theirs, ...ours].filter((eid) => setOf(eid) === 1);
    await expect.poll(() => held(node)).toEqual([...inOurSet, "10.4.0.0/24"].sort());
    for (const eid of theirs)
      await expect.poll(() => dns.lig(eid.replace("0/24", "9"), us.ipv4), { message: eid }).toBe(them.ipv4);
    for (const eid of ours)
      expect(await peer.lig(eid.split("/")[0], [them, us][setOf(eid)].ipv4)).toContain(`RLOC: ${us.ipv4},`);

    // Its lig is told which server to ask; only its ITR hashes.
    const source = theirs[0].split("/")[0];
    sendFrom(them, source);
    for (const eid of [...ours.slice(0, 2), oneInEachSet((i) => `10.4.0.${i}/32`)[0]])
      expect(await tunnelledTo(capture, them, source, eid.split("/")[0])).toBe(us.ipv4);
    expect(peer.log("traceback")).toBe("");
  });

  test("a push group over underlay multicast has it as a member only where it signs", async (context) => {
    const lab = new NamespaceLab(context);
    const [signing, us, unsigned] = [
      lab.router("signing", 1),
      lab.router("us", 2),
      lab.router("unsigned", 3),
    ];
    const capture = await lab.capture("underlay");
    const peers = [await theirMember(lab, signing, 2), await theirMember(lab, unsigned, 0)];
    for (const peer of peers) peer.join(GROUP);
    const node = await ourMember(us, "10.2.0.0/24", { interface: "eth0" });

    await expect.poll(() => us.lig("10.1.0.9", us.ipv4), SLOWLY).toBe(signing.ipv4);
    await expect.poll(() => us.lig("10.3.0.9", us.ipv4), SLOWLY).toBe(unsigned.ipv4);
    for (const { ipv4 } of [signing, unsigned])
      await expect.poll(() => us.lig("10.2.0.9", ipv4), SLOWLY).toBe(us.ipv4);
    await expect.poll(() => members(node), SLOWLY).toContain(signing.ipv4);
    await expect
      .poll(() => node.output, SLOWLY)
      .toMatch(/"reason":"algorithm-refused","peer":"198\.51\.100\.3:/);
    expect(await members(node)).toEqual([signing.ipv4]);
    const senders = await capture.read(`!lisp-data && ip.dst == ${GROUP} && lisp.type == 3`, "ip.src");
    expect(new Set(senders.flat())).toEqual(new Set([signing.ipv4, us.ipv4, unsigned.ipv4]));
    for (const peer of peers) expect(peer.log("traceback")).toBe("");
  });

  test("a replicated push group converges with the members that it knew first", {
    timeout: 300_000,
  }, async (context) => {
    const lab = new NamespaceLab(context);
    const [them, early, late] = [lab.router("them", 1), lab.router("early", 2), lab.router("late", 3)];
    const capture = await lab.capture("underlay");
    const peer = await theirMember(lab, them, 2);
    const listed = () => peer.lig(`[0]0.0.0.0->${GROUP}`, them.ipv4);
    const copies = async () =>
      (await capture.read(`ip.src == ${them.ipv4} && lisp-data.iid == 0xffffff`, "ip.dst")).flat();
    const first = await ourMember(early, "10.2.0.0/24", { seeds: [them.ipv4] });
    await expect.poll(listed).toContain(early.ipv4);
    peer.join(GROUP);

    await expect.poll(() => members(first), SLOWLY).toEqual([them.ipv4]);
    await expect.poll(() => early.lig("10.2.0.9", them.ipv4)).toBe(early.ipv4);

    const second = await ourMember(late, "10.3.0.0/24", { seeds: [early.ipv4] });
    await expect.poll(listed).toContain(late.ipv4);
    const sent = (await copies()).length;
    await expect.poll(() => early.lig("10.1.0.9", early.ipv4), SLOWLY).toBe(them.ipv4);
    await expect.poll(async () => (await copies()).length, SLOWLY).toBeGreaterThan(sent);
    // Its Map-Server lists the newcomer, but its ITR replicates to the list that it looked up once.
    expect(new Set(await copies())).toEqual(new Set([`${early.ipv4},${GROUP}`]));
    expect(await members(second)).toEqual([early.ipv4]);
    expect(await late.lig("10.1.0.9", late.ipv4)).toBe("");
    expect(await late.lig("10.3.0.9", them.ipv4)).toBe("");
    expect(peer.log("traceback")).toBe("");
  });
});
