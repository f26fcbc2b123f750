import { expect, test } from "vitest";
import { KnownTime } from "../../host/system/known-time.ts";

const HOUR = 3_600_000;
const START = Date.UTC(2026, 0, 1);

/** A machine whose clocks the test moves. Each `boot` is a start after kill -9. */
function machine() {
  const state = { now: 0, offset: START, saved: undefined, ring: undefined };
  const clock = {
    now: () => state.now,
    wall: () => state.now + state.offset,
    alarm(ring) {
      state.ring = ring;
      return { by() {}, cancel() {} };
    },
  };
  const disk = {
    read: () => state.saved,
    write: (_name, snapshot) => Object.assign(state, { saved: snapshot() }),
  };
  return Object.assign(state, {
    boot() {
      const known = new KnownTime(clock, disk);
      known.start();
      return known;
    },
    run(time) {
      state.now += time;
      state.ring();
    },
  });
}

test("the known time runs on while the clock is back, never faster than real time, and survives kill -9", () => {
  const host = machine();
  host.boot().advanceTo(START);
  host.offset = 0;
  host.run(10 * HOUR);
  const known = host.boot();
  expect(known.latest).toBeGreaterThan(START + 9 * HOUR);
  expect(known.latest).toBeLessThan(START + 10 * HOUR);
  expect(known.problem).toMatch(/clock reads 1970-01-01T10:00:00Z, and 2026-01-01T09:59/);
});

test("neither a clock that is ahead for long nor a signer's that is ahead raises it", () => {
  const host = machine();
  const known = host.boot();
  known.advanceTo(START);
  known.advanceTo(START + 10_000 * HOUR);
  host.offset += 100_000 * HOUR;
  host.run(1000 * HOUR);
  host.offset = START;
  expect(host.boot().latest).toBeLessThan(START + 1000 * HOUR);
  expect(host.boot().problem).toBeUndefined();
});
