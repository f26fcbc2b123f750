/** The serial number of the zone's SOA record. */

/** RFC 1982 §3.1: serial numbers wrap, so a secondary server would read a larger increase as a decrease. */
const MAX_INCREASE = 2 ** 31 - 1;

/** The time in seconds, if that counts as later than the published serial. Otherwise that serial plus one. */
export function nextSerial(published: number | undefined, time: number): number {
  const seconds = Math.floor(time / 1000) >>> 0;
  if (published === undefined) return seconds;
  return seconds > published && seconds - published <= MAX_INCREASE ? seconds : (published + 1) >>> 0;
}
