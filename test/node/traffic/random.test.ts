import { expect, test } from "vitest";
import { range } from "../../support/tools.ts";
import { runSeed } from "./run.ts";

/** Such as "500" for the first 500 seeds, or "501-1000". */
const [first, last] = (process.env.TRAFFIC_SEEDS ?? "7-24").replace(/^\d+$/, "1-$&").split("-").map(Number);

function check(seed) {
  const { fault, judged } = runSeed(seed);
  if (fault) expect.fail(fault);
  expect(judged).toBeGreaterThan(2000);
}

const NAME = "seed %i: after each random event, every packet goes where it belongs within the event's bound";
test.each(process.env.TRAFFIC_SEEDS ? [] : range(6, 1))(NAME, check);
test.each(range(last - first + 1, first))(NAME, { tags: "slow" }, check);
