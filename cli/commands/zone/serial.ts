/** The serial number of the zone's SOA record. */

/** RFC 1982 §3.1: a secondary server takes a larger increase for a decrease. */
const MAX_INCREASE = 2 ** 31 - 1;

/** The time in seconds, where that follows the published serial; otherwise the next number. */
export function nextSerial(published: number | undefined, time: number): number {
  const seconds = Math.floor(time / 1000) >>> 0;
  if (published === undefined) return seconds;
  return seconds > published && seconds - published <= MAX_INCREASE ? seconds : (published + 1) >>> 0;
}
