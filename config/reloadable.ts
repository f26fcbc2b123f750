import type { Loaded } from "./load.ts";

/** A change that is ready to be made. `commit` makes it and cannot fail; `abandon` undoes the preparation. */
export interface Prepared {
  commit(): void;
  abandon?(): void;
}

/**
 * A resource outside the node, such as a listener, that a reload must update. If `prepare` cannot apply the
 * new configuration, it reports an error to `loaded.source`.
 */
export interface Reloadable {
  prepare(loaded: Loaded): Prepared | Promise<Prepared>;
}
