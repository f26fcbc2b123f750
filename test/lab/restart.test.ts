import { expect, test } from "vitest";
import { Overlay } from "../support/overlay.ts";
import { need } from "../support/tools.ts";

// With these timers nothing is mended by a refresh or an expiry while the test runs.
const SLOW_TIMERS = { "register-interval": "10m", "registration-timeout": "30m" };

test.for(["push", "pull"])(
  "in %s mode traffic resumes after each restart of either router",
  async (mode, context) => {
    const lab = new Overlay(context);
    const sites = [lab.site(1), lab.site(2)];
    await lab.startSites(sites, mode, "ipv4", () => SLOW_TIMERS);
    const ping = sites[0].host.background(
      need(context, "ping"),
      "-n",
      "-i",
      "0.01",
      "-c",
      "17000",
      sites[1].host.ipv4,
    );
    const answered = () => ping.output.split(" ttl=").length;
    for (const signal of ["SIGTERM", "SIGKILL"]) {
      for (const site of sites) {
        await site.node.end(signal);
        site.node = await lab.run(site.node.file, site.node.address, site.router.prefix);
        await expect.poll(answered).toBeGreaterThan(answered() + 50);
      }
    }
  },
);
