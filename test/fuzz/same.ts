import { deepStrictEqual } from "node:assert";
import { sameBytes } from "../../wire/bytes.ts";

type Fields = Readonly<Record<string, unknown>>;

function isSame(a: unknown, b: unknown): boolean {
  if (typeof a !== "object" || typeof b !== "object" || !a || !b) return a === b;
  if (a instanceof Uint8Array) return b instanceof Uint8Array && sameBytes(a, b);
  if (a instanceof Map) return b instanceof Map && isSame([...a], [...b]);
  if (Array.isArray(a))
    return Array.isArray(b) && a.length === b.length && a.every((each, n) => isSame(each, b[n]));
  // `padded` notes two stray bytes of lispers.net, which are no part of a value.
  for (const key in a) if (key !== "padded" && !isSame((a as Fields)[key], (b as Fields)[key])) return false;
  for (const key in b) if (key !== "padded" && !(key in a)) return false;
  return true;
}

/** For parsed values. Node's own comparison would take most of the run, so it only words the difference. */
export function assertSame(actual: unknown, expected: unknown): void {
  if (!isSame(actual, expected)) deepStrictEqual(actual, expected);
}
