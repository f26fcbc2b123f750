/** What `import ... from "lisp-decent"` gives. Every export is public API, and must stay compatible. */
import { decode } from "./decode.ts";
import type { LispNode, Logger, Message, Settings } from "./types.ts";

export type { LispNode, Locator, Logger, Mapping, Message, Settings } from "./types.ts";

/**
 * Starts a node from the path of a configuration file, or from an object with that file's keys.
 * Rejects with an error named "ConfigError", which has a line for each problem.
 */
export async function startNode(
  config: string | Settings,
  options: { readonly logger?: Logger } = {},
): Promise<LispNode> {
  // Imported only when a node is started: its dependencies take time to load, and set globals.
  const { start } = await import("./start.ts");
  return start(config, options.logger);
}

/**
 * Reads the payload of a UDP datagram of port 4342, and checks its MAC against `keys`. Throws where it
 * cannot.
 */
export function decodeMessage(
  bytes: Uint8Array,
  options: { readonly keys?: readonly string[] } = {},
): Message {
  return decode(bytes, options.keys ?? []);
}
