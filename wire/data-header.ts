/**
 * The LISP header of a data packet (RFC 9300 §5.3).
 *
 *   bits   1   1   1   1   1   1     2                           24
 *        | N | L | E | V | I | - | Key ID | Nonce if N; or two 12-bit Map-Versions if V |
 *   bits          24                     8
 *        | Instance ID if I | Locator-Status-Bits if L |
 *
 * Without I, the Locator-Status-Bits take the whole second word.
 */

import type { Reader, Writer } from "./bytes.ts";
import { byteAt, u16At } from "./bytes.ts";
import { CONTROL_PORT, type Ip } from "./ip.ts";
import type { Packet } from "./ip-header.ts";
import { flag } from "./record.ts";
import { udpOverhead, writeUdp } from "./udp.ts";

/** RFC 9962 §4: the instance that carries control messages to a group. */
export const CONTROL_INSTANCE = 0xffffff;

export const DATA_HEADER_SIZE = 8;
const [N, L, E, V, I] = [0x80, 0x40, 0x20, 0x10, 0x08];
const KEY_ID = 3;

/** A field is undefined if the flag that announces it is clear. */
export interface DataHeader {
  readonly nonce?: number | undefined;
  readonly echoNonceRequest?: boolean | undefined;
  readonly versions?: { readonly source: number; readonly destination: number } | undefined;
  readonly iid?: number | undefined;
  readonly locatorStatusBits?: number | undefined;
  /** Non-zero where the payload is encrypted (RFC 8061). */
  readonly keyId?: number | undefined;
}

export function readDataHeader(reader: Reader): DataHeader {
  const first = reader.u32();
  const second = reader.u32();
  const flags = first >>> 24;
  const versioned = (flags & (N | V)) === V;
  return {
    nonce: flags & N ? first & 0xffffff : undefined,
    echoNonceRequest: (flags & (N | E)) === (N | E) || undefined,
    versions: versioned ? { source: (first >> 12) & 0xfff, destination: first & 0xfff } : undefined,
    iid: flags & I ? second >>> 8 : undefined,
    locatorStatusBits: flags & L ? (flags & I ? second & 0xff : second) : undefined,
    keyId: flags & KEY_ID || undefined,
  };
}

/**
 * Whether a datagram on the data port is a control message to a push group: its instance is
 * `CONTROL_INSTANCE`, and it is not encrypted.
 */
export function carriesControl({ buffer, start, end }: Packet): boolean {
  return (
    end - start >= DATA_HEADER_SIZE &&
    (byteAt(buffer, start) & (I | KEY_ID)) === I &&
    ((u16At(buffer, start + 4) << 8) | byteAt(buffer, start + 6)) === CONTROL_INSTANCE
  );
}

export function writeDataHeader(writer: Writer, header: DataHeader): void {
  const { nonce, versions, iid, locatorStatusBits } = header;
  const first = nonce === undefined ? flag(Boolean(versions), V) : N | flag(header.echoNonceRequest, E);
  const flags =
    first | flag(locatorStatusBits !== undefined, L) | flag(iid !== undefined, I) | (header.keyId ?? 0);
  writer.u32((flags << 24) | (nonce ?? (versions ? (versions.source << 12) | versions.destination : 0)));
  writer.u32(iid === undefined ? (locatorStatusBits ?? 0) : (iid << 8) | ((locatorStatusBits ?? 0) & 0xff));
}

/** How many bytes `writeToGroup` adds to a message. */
export function groupOverhead(group: Ip): number {
  return DATA_HEADER_SIZE + udpOverhead(group);
}

/** Wraps a control message for a member of `group` (RFC 9962 §4). */
export function writeToGroup(
  writer: Writer,
  rlocs: readonly Ip[],
  group: Ip,
  writeMessage: () => void,
): void {
  const source = rlocs.find((ip) => ip.length === group.length) ?? new Uint8Array(group.length);
  writeDataHeader(writer, { iid: CONTROL_INSTANCE });
  writeUdp(writer, { ip: source, port: CONTROL_PORT }, { ip: group, port: CONTROL_PORT }, writeMessage);
}
