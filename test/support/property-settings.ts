/** `PROPERTY_SEED` gives other cases, and `PROPERTY_SCALE` times as many. */
export const SEED = Number(process.env.PROPERTY_SEED ?? 9962);

export const runs = (count) => ({
  seed: SEED,
  numRuns: Math.ceil(count * (process.env.PROPERTY_SCALE ?? 1)),
});
