import { homedir } from "node:os";
import { dirname, resolve } from "node:path";
import type { Path, Source } from "./source.ts";

/** The context and the checks that are shared by the functions that build a `Config`. */
export class Builder {
  /** @param env where `key-env` looks; undefined for commands that need no keys and so read none */
  constructor(
    readonly source: Source,
    readonly env: Readonly<Record<string, string | undefined>> | undefined,
  ) {}

  /** Reports a missing value. An invalid value is also undefined here, but has been reported already. */
  required<T>(value: T | undefined, path: Path, remedy: string): T | undefined {
    if (value === undefined && !this.source.hasErrorAt(path))
      this.source.error(path, `this is missing; ${remedy}`);
    return value;
  }

  /** Reports an error for each of `keys` that is present in `section`. */
  forbid(section: object, keys: readonly string[], path: Path, message: string): void {
    for (const [key, value] of Object.entries(section)) {
      if (value !== undefined && keys.includes(key)) this.source.error([...path, key], message, "key");
    }
  }

  /**
   * Returns a function that reports an item whose key it has seen before, and says whether the item is new.
   */
  unique(): (key: string, path: Path, what: string) => boolean {
    const seen = new Set<string>();
    return (key, path, what) => {
      if (!seen.has(key)) return seen.add(key).has(key);
      this.source.error(path, `${what} is given twice; remove one`);
      return false;
    };
  }

  /** Resolves a file path. A relative one starts at the configuration file's directory. */
  path(text: string): string {
    return resolve(dirname(this.source.file), text.replace(/^~(?=\/)/, homedir()));
  }
}

/** The items of a list, each with its path. Those that failed to parse are left out. */
export function itemsOf<T>(list: readonly (T | undefined)[] | undefined, path: Path): [T, Path][] {
  return (list ?? []).flatMap((item, index): [T, Path][] =>
    item === undefined ? [] : [[item, [...path, index]]],
  );
}
