import type { Loaded } from "./load.ts";

/** A change that can no longer fail, and has not yet been made. */
export interface Prepared {
  commit(): void;
  abandon?(): void;
}

/** Something of the machine's that follows the configuration. It reports what it cannot do as an error in the file. */
export interface Reloadable {
  prepare(loaded: Loaded): Prepared | Promise<Prepared>;
}
