import { errorMessage } from "../host/errors.ts";
import { Key } from "../wire/auth.ts";
import { Reader } from "../wire/bytes.ts";
import { dissectMessage } from "../wire/dissect.ts";
import { readMessage } from "../wire/message.ts";
import { toMapping } from "./mapping.ts";
import type { Message } from "./types.ts";

function read(bytes: Uint8Array): ReturnType<typeof readMessage> {
  try {
    return readMessage(new Reader(bytes));
  } catch (error) {
    throw new Error(`cannot decode the message: ${errorMessage(error)}`);
  }
}

export function decode(bytes: Uint8Array, secrets: readonly string[]): Message {
  if (!(bytes instanceof Uint8Array)) throw new TypeError("decodeMessage takes a Uint8Array or a Buffer");
  const outer = read(bytes);
  const message = outer.type === "ecm" ? outer.message : outer;
  const keys = secrets.map((secret) => new Key(0, secret));
  const { nonce = "", flags = [], eids = [], records = [], mac = "none" } = dissectMessage(message, keys);
  return {
    type: message.type,
    encapsulated: outer !== message,
    nonce,
    flags,
    eids,
    records: records.map(toMapping),
    mac,
  };
}
