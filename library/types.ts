/** The library's public types. This file imports nothing, so that they cannot depend on an internal type. */

/** The keys and values of the configuration file, which are checked when the node starts. */
export interface Settings {
  readonly rloc: string | object;
  /** Required here. Its default is beside the configuration file, and a settings object has no file. */
  readonly "state-dir": string;
  readonly [key: string]: unknown;
}

/** A pino logger fits, and so does `console`. */
export interface Logger {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export interface Locator {
  readonly address: string;
  readonly priority: number;
  readonly weight: number;
  readonly reachable: boolean;
}

export interface Mapping {
  readonly eid: string;
  /** Minutes. */
  readonly ttl: number;
  /** What to do where there are no locators, such as "natively-forward" or "drop". */
  readonly action: string;
  readonly locators: readonly Locator[];
}

export interface LispNode {
  /** The best match, and then its more-specifics. For an EID that is not registered, it has no locators. */
  lookup(eid: string, options?: { readonly refresh?: boolean; readonly layer?: string }): Promise<Mapping[]>;
  /**
   * Resolves once a Map-Server has confirmed, with the addresses of those that have by then. Rejects
   * after `timeout` milliseconds (10,000), though the node keeps trying. `ttl` is in minutes (10).
   */
  register(
    eid: string,
    options?: { readonly ttl?: number; readonly timeout?: number; readonly layer?: string },
  ): Promise<string[]>;
  /** Stops registering the EID. The node goes on to tell the Map-Servers after this resolves. */
  withdraw(eid: string, options?: { readonly layer?: string }): Promise<void>;
  /** Withdraws every EID and releases everything. Calls that are still waiting reject. */
  stop(): Promise<void>;
}

/** A LISP control message. */
export interface Message {
  readonly type: "map-request" | "map-reply" | "map-register" | "map-notify" | "map-notify-ack";
  /** It came inside an Encapsulated Control Message. */
  readonly encapsulated: boolean;
  readonly nonce: string;
  readonly flags: readonly string[];
  /** What a Map-Request asks for. */
  readonly eids: readonly string[];
  readonly records: readonly Mapping[];
  /** "invalid": none of the keys fits. "unchecked": no key was given. "none": the message has no MAC. */
  readonly mac: "valid" | "invalid" | "unchecked" | "none";
}
