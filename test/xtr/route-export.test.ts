import { expect, test } from "vitest";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { RouteExport } from "../../xtr/data/route-export.ts";
import { SimTime } from "../support/sim-clock.ts";

test("a route that the kernel fails to add or to remove is tried again", () => {
  const time = new SimTime();
  const prefix = parseEid("10.1.0.0/24");
  const table = new Set();
  let failure: string | undefined;
  const kernel = {
    watch: () => undefined,
    set(eid, present) {
      if (!failure) table[present ? "add" : "delete"](formatEid(eid));
      return failure;
    },
  };
  const routes = new RouteExport(time.clock(), 0, kernel, { has: () => true, candidates: () => [prefix] });
  for (const [enabled, expected] of [
    [true, ["10.1.0.0/24"]],
    [false, []],
  ]) {
    failure = "ENOBUFS";
    routes.enable(enabled);
    time.run(100);
    expect(routes.problem).toContain("ENOBUFS");
    failure = undefined;
    time.run(2000);
    expect([[...table], routes.problem]).toEqual([expected, undefined]);
  }
});
