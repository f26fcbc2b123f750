const UNITS = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"];

export function formatRate(bitsPerSecond: number): string {
  const step = Math.min(Math.floor(Math.log10(Math.max(bitsPerSecond, 1)) / 3), UNITS.length - 1);
  return `${Number((bitsPerSecond / 1000 ** step).toPrecision(3))} ${UNITS[step]}`;
}
