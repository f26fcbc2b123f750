// Mistakes and faults on the router itself, each of which `doctor` must name first.
import { expect, test } from "vitest";
import { expectNamed, findingsAt, healthAt, startTwo } from "../support/mistakes.ts";

const firewall = (router, chains) => router.must("nft", `table inet filter { ${chains}; }`);
const FORWARD =
  'chain forward { type filter hook forward priority 0; policy drop; ct state vmap { established : accept, invalid : drop }; iifname lan oifname "wan*" accept;';
const INPUT =
  "chain input { type filter hook input priority 0; policy drop; iif lo accept; ct state established,related accept; meta l4proto ipv6-icmp accept; tcp dport 22 accept;";

test.for(
  Object.entries({
    "the RLOC has left the machine": {
      after: ({ a }) => a.router.ip("-4 address flush dev wan0"),
      named: /wan0 has no usable IPv4 address/,
    },
    "the uplink has no carrier": {
      after: ({ lab, a }) => lab.carrier(a.router, "wan0", false),
      named: /wan0 is down or has no carrier/,
    },
    "the RLOC is mistyped": {
      before: ({ a }) => Object.assign(a.settings, { rloc: "198.18.1.20" }),
      named: /198.18.1.20 is not an address of this machine/,
    },
    "the uplink has no default route": {
      after: ({ a }) => a.router.ip("route delete default"),
      named: /no route to it from 198.18.1.2; give the uplink a default route/,
    },
    "ip_forward is off": {
      after: ({ a }) => a.router.set("net.ipv4.ip_forward", 0),
      named: /sysctl -w net.ipv4.ip_forward=1/,
    },
    "IPv6 forwarding is off": {
      after: ({ a }) => a.router.set("net.ipv6.conf.all.forwarding", 0),
      to: "fd00:2::2",
      named: /net.ipv6.conf.all.forwarding=1/,
    },
    "the LAN has no carrier": {
      after: ({ lab, b }) => lab.carrier(b.router, "lan", false),
      at: "b",
      named: /lan is down or has no carrier/,
    },
    "the tunnel cannot be made": {
      before: ({ a }) => Object.assign(a, { environment: ["LISP_DECENT_TRANSPORT=dgram"] }),
      named: /it has no tunnel device/,
    },
    "another program has replaced the tunnel's route": {
      after: ({ a }) => a.router.ip("route replace 10.0.0.0/8 dev wan0"),
      named: /cannot add the route 10.0.0.0\/8/,
    },
    "a container bridge has the other site's subnet": {
      after: ({ lab, a }) => lab.connect(a.router, "docker0", "containers", "10.2.0.254/16"),
      named: /10.2.0.0\/24: another router registers it, but it is also a subnet on docker0/,
    },
    "the firewall's forward chain drops by default": {
      after: ({ a }) => firewall(a.router, `${FORWARD} }`),
      named: /the policy of the chain inet filter forward drops the packets between lan and lisp0/,
    },
    "the firewall lets in only port 4342": {
      after: ({ b }) => firewall(b.router, `${INPUT} udp dport 4342 accept; }`),
      at: "b",
      named: /chain inet filter input drops incoming packets to UDP port 4341/,
    },
    "a firewall rule rejects the data port": {
      after: ({ a }) =>
        firewall(
          a.router,
          "chain lisp { udp dport 4000-4341 counter reject; }; chain output { type filter hook output priority 0; oifname != lo jump lisp; }",
        ),
      named: /rule \d+ of the chain inet filter lisp drops outgoing packets to UDP port 4341/,
    },
  }),
)("%s", ([, row], context) => expectNamed(row, context));

test("rp_filter is made strict on a router that only receives", async (context) => {
  const { a, b } = await startTwo(context, ({ b: second }) => Object.assign(second.settings, { tunnel: {} }));
  a.host.background("ping", "-nq", "-i", "0.05", "-c", "2000", b.host.ipv4);
  await expect
    .poll(() => {
      // The node loosens the filter again whenever the machine changes.
      for (const name of ["all", "lisp0"]) b.router.set(`net.ipv4.conf.${name}.rp_filter`, 1);
      return findingsAt(b);
    })
    .toEqual([
      expect.stringMatching(/rp_filter drops its packets from lisp0.*net.ipv4.conf.lisp0.rp_filter=2/),
    ]);
});

test("with a firewall that is right, doctor is quiet, and follows a destination the whole way", async (context) => {
  const { lab, a, b } = await startTwo(context, ({ a: { router } }) =>
    firewall(
      router,
      `set ports { type inet_service; elements = { 4341, 4342 } }; ${INPUT} udp dport @ports accept; }; ${FORWARD} iifname lan oifname lisp0 accept; }`,
    ),
  );
  await expect.poll(() => lab.ping(a.host, b.host.ipv4)).toBe(5);
  expect([await findingsAt(a), await findingsAt(b), await healthAt(a)]).toEqual([
    [],
    [],
    expect.stringMatching(/^200/),
  ]);
  const { status, stdout } = await a.router.cli("doctor", b.host.ipv4, "-c", a.router.node.file);
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(
      /routes it into lisp0\n.*10.2.0.0\/24 is at 198.18.2.2\n.*on UDP port 4341, in .*\n.*packets of 1464 bytes.*\nNo problem/,
    ),
  ]);
  const lastOf = async (eid) => (await findingsAt(a, eid)).at(-1);
  expect(await lastOf("10.9.0.1")).toMatch(/^problem .*no router registers it/);
  expect(await lastOf("203.0.113.2")).toMatch(
    /^problem .*routes it to wan0.*add its prefix to tunnel.routes/,
  );
  expect(await lastOf(a.host.ipv4)).toMatch(
    /^ok .*one of this router's EIDs, and the kernel routes it to lan/,
  );
  expect(await a.router.node.show("peers")).toMatchObject([
    {
      address: "198.18.2.2",
      from: "198.18.1.2",
      state: "up",
      mtu: 1500,
      packetsIn: expect.toSatisfy((count) => count >= 5),
    },
  ]);
  await b.router.node.end("SIGKILL");
  expect(await lastOf(b.host.ipv4)).toMatch(/^problem \(path\) 198.18.2.2: it does not answer/);
});
