/** One SCSP datagram as plain data. */

import { Authenticator, SCSP_ALGORITHMS } from "../../mapserver/scsp/authentication.ts";
import { readBody } from "../../mapserver/scsp/body.ts";
import { CacheKeys } from "../../mapserver/scsp/cache-key.ts";
import {
  CaFlag,
  type CsaRecord,
  ExtensionType,
  type Hello,
  type Packet,
  readPacket,
  TypeCode,
} from "../../mapserver/scsp/packet.ts";
import { familyOf } from "../../mapserver/scsp/scsp-server.ts";
import type { Key } from "../../wire/auth.ts";
import { byteAt, Reader, WireError } from "../../wire/bytes.ts";
import { describeRecord, type RecordView } from "../../wire/describe.ts";
import type { MessageView } from "../../wire/dissect.ts";
import { formatEid } from "../../wire/eid-text.ts";

const TYPES = ["ca", "csu-request", "csu-reply", "csus", "hello"] as const;

export interface EntryView {
  /** Absent where the Cache Key has only a hash of it. */
  readonly eid?: string | undefined;
  readonly owner?: string;
  readonly originator: string;
  readonly sequence: number;
  readonly form?: "summary" | "null" | "fragment" | "refresh" | "full";
  readonly record?: RecordView;
  readonly error?: string;
}

export interface ScspView {
  readonly type: (typeof TYPES)[number] | undefined;
  readonly groupId: number;
  readonly serverGroup: number;
  readonly sender: string;
  readonly receivers: readonly string[];
  readonly caSequence: number | undefined;
  readonly hello: Hello | undefined;
  readonly entries: readonly EntryView[];
}

const hexOf = (id: string): string => Buffer.from(id, "latin1").toString("hex");

function contentOf(record: CsaRecord): Pick<EntryView, "form" | "record"> {
  if (record.isNull || !record.body) return { form: record.isNull ? "null" : "summary" };
  const reader = new Reader(record.body);
  const [, count] = [reader.u16(), reader.u16()];
  if (count > 1) return { form: "fragment" };
  const { content } = readBody(reader, record, 0);
  return typeof content === "string"
    ? { form: "refresh" }
    : { form: "full", record: describeRecord(content) };
}

/**
 * The formats of the Cache Key and the body are specific to LISP, and not part of SCSP. An entry that cannot
 * be read is therefore shown as an error, and the rest of the packet is still decoded.
 */
function entryOf(record: CsaRecord, keys: CacheKeys): EntryView {
  const version = { originator: hexOf(record.originator), sequence: record.sequence };
  try {
    const { eid, owner } = keys.parse(record.key);
    return { eid: eid && formatEid(eid), owner: owner.key, ...version, ...contentOf(record) };
  } catch (error) {
    if (error instanceof WireError) return { ...version, error: error.message };
    throw error;
  }
}

function authenticationOf(
  packet: Packet,
  bytes: Uint8Array,
  keys: readonly Key[],
): Omit<MessageView, "type"> {
  const value = packet.extensions.find(({ type }) => type === ExtensionType.authentication)?.value;
  if (!value) return { mac: "none" };
  const [algorithm, keyId] = [byteAt(value, 2), byteAt(value, 3)];
  const name = SCSP_ALGORITHMS[algorithm - 1];
  // A key from the command line has no key-id, so it is tried under the packet's.
  const fits = (key: Key): boolean => {
    const renamed = { id: keyId, hmac: key.hmac.bind(key) } as Key;
    return name !== undefined && !new Authenticator([renamed], name).check(packet, bytes);
  };
  return { keyId, algorithm, mac: keys.length === 0 ? "unchecked" : keys.some(fits) ? "valid" : "invalid" };
}

export function dissectScsp(
  reader: Reader,
  keys: readonly Key[],
): Partial<Omit<MessageView, "type">> & { readonly scsp: ScspView } {
  const bytes = reader.bytes(reader.remaining);
  const packet = readPacket(bytes);
  const { type, flags = 0, serverGroup, caSequence, hello } = packet;
  const cacheKeys = new CacheKeys(() => false);
  return {
    flags: Object.entries(CaFlag).flatMap(([name, mask]) =>
      type === TypeCode.ca && flags & mask ? name : [],
    ),
    ...authenticationOf(packet, bytes, keys),
    scsp: {
      type: TYPES[type - 1],
      groupId: familyOf(packet),
      serverGroup,
      sender: hexOf(packet.sender),
      receivers: packet.receivers.map(hexOf),
      caSequence,
      hello,
      entries: packet.records.map((record) => entryOf(record, cacheKeys)),
    },
  };
}
