/** The Internet checksum (RFC 1071). */
import { byteAt, u16At } from "./bytes.ts";

/** The sum of the 16-bit words from `start` to `end`, not yet folded. */
export function sum(bytes: Uint8Array, start: number, end: number): number {
  let total = (end - start) & 1 ? byteAt(bytes, end - 1) << 8 : 0;
  let i = start;
  for (; i + 7 < end; i += 8)
    total += u16At(bytes, i) + u16At(bytes, i + 2) + u16At(bytes, i + 4) + u16At(bytes, i + 6);
  for (; i + 1 < end; i += 2) total += u16At(bytes, i);
  return total;
}

/** Folds and inverts a sum to give the checksum. It is 0 if the summed bytes held a correct checksum. */
export function complement(total: number): number {
  return 0xffff - (total % 0xffff || 0xffff);
}
