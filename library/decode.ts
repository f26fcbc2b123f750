import { dissect } from "../cli/capture/dissect.ts";
import { Key } from "../wire/auth.ts";
import { Reader } from "../wire/bytes.ts";
import { CONTROL_PORT } from "../wire/ip.ts";
import { toMapping } from "./mapping.ts";
import type { Message } from "./types.ts";

export function decode(bytes: Uint8Array, secrets: readonly string[]): Message {
  if (!(bytes instanceof Uint8Array)) throw new TypeError("decodeMessage takes a Uint8Array or a Buffer");
  // The dissector looks at the ports alone.
  const end = { ip: new Uint8Array(4), port: CONTROL_PORT };
  const keys = secrets.map((secret) => new Key(0, secret));
  const outer = dissect({ from: end, to: end, payload: new Reader(bytes, 0, bytes.length) }, keys);
  const { type, nonce = "", flags = [], eids = [], records = [], mac = "none" } = outer.message ?? outer;
  if (type === undefined || type === "ecm" || type === "data")
    throw new Error(`cannot decode the message: ${outer.error}`);
  return {
    type,
    encapsulated: outer.type === "ecm",
    nonce,
    flags,
    eids,
    records: records.map(toMapping),
    mac,
  };
}
