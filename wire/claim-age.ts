/**
 * How long an ETR has had an EID that was added at run time, carried in the Map-Version field. After
 * a partition it tells which of two routers got the EID last, with no need for their clocks to agree.
 */

const STEPS_PER_DOUBLING = 128;
const UNIT = 10;

/** 1 to 4,095, on a scale that is right to about half a percent. */
export function encodeAge(milliseconds: number): number {
  return Math.min(1 + Math.round(Math.log2(1 + milliseconds / UNIT) * STEPS_PER_DOUBLING), 0xfff);
}

/**
 * When the claim began. `known` is what earlier Map-Registers gave. It stands unless this one shows
 * that the EID was added anew, so that rounding and delay never reorder two claims.
 */
export function claimedSince(version: number, now: number, known: number | undefined): number {
  if (version === 0) return known ?? now;
  const age = (2 ** ((version - 1) / STEPS_PER_DOUBLING) - 1) * UNIT;
  return known !== undefined && now - age < known + age / 50 + 1000 ? known : now - age;
}
