// The service guide's own commands, under real systemd.
import { expect, test } from "vitest";
import { Overlay } from "../support/overlay.ts";
import { boot, CONFIG, commandsOf, quickInstallation } from "../support/systemd.ts";
import { need } from "../support/tools.ts";

const [INSTALL, START] = commandsOf("operation", "Running under systemd");

async function installed(context, commands) {
  const lab = new Overlay(context);
  const router = await boot(lab, lab.connect(lab.host("router"), "eth0", "underlay"));
  await router.succeed(commands);
  return router;
}

/** Shortens the unit's times from the next start on. */
const hurry = (router) =>
  router.succeed(`mkdir /etc/systemd/system/lisp-decent.service.d
    printf '[Service]\\nWatchdogSec=3\\nRestartSec=0\\n' > /etc/systemd/system/lisp-decent.service.d/lab.conf
    systemctl daemon-reload`);

/** Waits until systemd has heard twice more from the running node, and returns its process. */
async function expectWatchdogFed(router) {
  const pid = await router.property("MainPID");
  const times = new Set();
  await expect.poll(async () => times.add(await router.property("WatchdogTimestampMonotonic")).size).toBe(3);
  expect(await router.property("MainPID")).toBe(pid);
  return pid;
}

/** SIGTERM does not come from systemd here, so only the node can have told it of the stop. */
async function expectStopAnnounced(router) {
  // The signal turns on systemd's debug log, which has the notifications.
  await router.succeed("kill -RTMIN+22 1; systemctl kill --kill-whom=main lisp-decent");
  await expect.poll(() => router.property("ActiveState")).toBe("inactive");
  expect(await router.journal()).toMatch(/Got notification message .*STOPPING=1/);
  expect(await router.property("Result")).toBe("success");
}

test("systemd starts, reloads, watches and stops a node with a tunnel", async (context) => {
  const router = await installed(context, INSTALL);
  router.ip("address add 192.0.2.1/24 dev eth0");
  await router.succeed(START);
  // The start has ended, so the node answers at the first attempt.
  expect(await router.succeed(`lisp-decent show -c ${CONFIG}`)).toContain("192.0.2.1");
  await expect.poll(() => router.property("StatusText")).toBe("Running");
  expect(await router.property("WatchdogUSec")).toBe("30s");
  expect(await router.succeed(`cat /proc/${await router.property("MainPID")}/status`)).toMatch(
    /Uid:\t[1-9].*CapEff:\t0+1000\n.*NoNewPrivs:\t1\nSeccomp:\t2/s,
  );

  await hurry(router);
  await router.succeed(`echo "tunnel: {routes: [10.0.0.0/8]}" >> ${CONFIG}`);
  expect((await router.shell("systemctl reload lisp-decent")).status).toBe(1);
  await expect.poll(router.journal).toContain("The node keeps the configuration that it had.");
  expect(await router.property("ActiveState")).toBe("active");

  const tunnelRoutes = () => router.ip("route show dev lisp0").match(/^\S+/gm);
  await router.succeed("systemctl restart lisp-decent");
  expect(tunnelRoutes()).toEqual(["10.0.0.0/8"]);
  await router.succeed(`sed -i '/^tunnel:/s,/8,/9,' ${CONFIG}; systemctl reload lisp-decent`);
  expect(tunnelRoutes()).toEqual(["10.0.0.0/9"]);

  const frozen = await expectWatchdogFed(router);
  await router.succeed(`kill -STOP ${frozen}`);
  await expect.poll(router.journal).toContain("Failed with result 'watchdog'");
  await expect.poll(() => router.property("ActiveState")).toBe("active");
  expect(await router.property("MainPID")).not.toBe(frozen);
  expect(tunnelRoutes()).toEqual(["10.0.0.0/9"]);

  await router.succeed("systemctl stop lisp-decent");
  expect(await router.property("Result")).toBe("success");
  expect(router.ip("link") + router.ip("rule")).not.toMatch(/lisp0|32763/);
  expect(await router.journal()).not.toContain("cannot notify");
});

test("a node without koffi, an uplink or DNS is ready to systemd, and feeds the watchdog", async (context) => {
  need(context, "nft");
  const router = await installed(context, quickInstallation());
  await hurry(router);
  await router.succeed(`mount -t tmpfs empty /node_modules/koffi
    nft 'add table ip lab; add chain ip lab input { type filter hook input priority 0; }'
    nft add rule ip lab input udp dport 53 drop`);
  await router.succeed(
    START.replace("--rloc 192.0.2.1", "--rloc wan0 --seed hub.example.net").replace(
      "systemctl enable",
      `sed -i '/^  seeds:/a\\  dns-servers: [127.0.0.1]' ${CONFIG}\n$&`,
    ),
  );
  expect(await router.succeed(`lisp-decent show -c ${CONFIG}`)).toContain("dgram");
  await expectWatchdogFed(router);
  // systemd has not waited for the DNS query to time out.
  expect((await router.journal()).match(/^Started|"msg":"ready"/m)[0]).toBe("Started");
  await expectStopAnnounced(router);
});
