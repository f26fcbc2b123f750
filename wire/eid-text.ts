import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { sameBytes } from "./bytes.ts";
import { type Eid, Family, groupEid, ipEid, isGroupEid, isIpEid, makeEid, splitGroup } from "./eid.ts";
import { formatIp, isMulticast, printable, TextError, tryParseIp } from "./ip.ts";

const MAC = /^(?:[\da-f]{2}(?:[:-][\da-f]{2}){5}|[\da-f]{4}(?:[.-][\da-f]{4}){2})$/i;
const MAX_NAME = 255;
/**
 * Enough for the longest name with every byte escaped. There is a limit because some regular expressions here
 * take quadratic time.
 */
const MAX_TEXT = 2048;
const MAX_CODE_POINT = 0x10ffff;
const FORMS =
  "10.1.0.0/24, [7]2001:db8::/32, 00:11:22:aa:bb:cc, 'a-name' in single quotes, or (*, 233.252.0.1)";

function parseRange(iid: number, text: string): Eid {
  const [, address = "", mask] = /^(.*?)(?:\s*\/\s*(\d+))?$/s.exec(text.trim()) ?? [];
  const bytes = MAC.test(address) ? hexToBytes(address.replace(/[.:-]/g, "")) : tryParseIp(address);
  if (!bytes) throw new TextError(`"${printable(text)}" is not an EID; write one like ${FORMS}`);
  const bits = bytes.length * 8;
  const length = Number(mask ?? bits);
  if (length > bits) throw new TextError(`${address}/${mask} has too long a mask; use 0 to ${bits}`);
  const make = (maskLength: number): Eid =>
    bits === 48 ? makeEid(iid, Family.mac, bytes.slice(), maskLength) : ipEid(iid, bytes, maskLength);
  const eid = make(length);
  if (sameBytes(eid.bytes, bytes)) return eid;
  const meant = formatEid(eid);
  throw new TextError(
    `${address}/${mask} has host bits set; write ${meant} or ${formatEid(make(bits))}`,
    meant,
  );
}

function parseGroup(iid: number, sourceText: string, groupText: string): Eid {
  const group = parseRange(iid, groupText);
  if (!isIpEid(group) || !isMulticast(group.bytes)) {
    throw new TextError(`${formatRange(group)} is not a multicast group; use 224.0.0.0/4 or ff00::/8`);
  }
  if (sourceText.trim() === "*") return groupEid(group);
  const source = parseRange(iid, sourceText);
  if (source.family !== group.family) {
    throw new TextError("the source and the group differ in address family; use one family for both");
  }
  if (source.length > 0 && group.length < group.bytes.length * 8) {
    throw new TextError("a range of groups cannot have a source; write * for the source, or one group");
  }
  return groupEid(group, source);
}

/** Undoes what `formatName` does. */
function unescapeName(text: string): string {
  return text.replace(/\\(?:(['\\])|u\{([\da-f]{1,6})\})/g, (whole, plain?: string, digits = "") => {
    const code = Number.parseInt(digits, 16);
    return plain ?? (code <= MAX_CODE_POINT ? String.fromCodePoint(code) : whole);
  });
}

function parseName(iid: number, text: string): Eid {
  const bytes = utf8ToBytes(unescapeName(text));
  if (bytes.includes(0) || bytes.length > MAX_NAME) {
    throw new TextError(`a name holds at most ${MAX_NAME} bytes and no NUL; shorten it`);
  }
  return makeEid(iid, Family.name, bytes);
}

/** Reads `[iid]` and then a prefix, a MAC address, `'a name'` or `(source, group)`. */
export function parseEid(text: string): Eid {
  if (text.length > MAX_TEXT)
    throw new TextError(`an EID has at most ${MAX_TEXT} characters, and this has ${text.length}; shorten it`);
  const [, instance, rest = ""] = /^(?:\[\s*(\d+)\s*\]\s*)?(.*)$/s.exec(text.trim()) ?? [];
  const iid = Number(instance ?? 0);
  if (iid > 0xffffffff) throw new TextError(`instance-ID ${instance} is too large; use 0 to 4294967295`);
  const name = /^'(.*)'$/s.exec(rest)?.[1];
  if (name !== undefined) return parseName(iid, name);
  const [, source, group] = /^\((.+),(.+)\)$/.exec(rest) ?? [];
  return source && group ? parseGroup(iid, source, group) : parseRange(iid, rest);
}

/**
 * Quotes a name that came from the network, and escapes its control characters so that it is safe to print.
 */
export function formatName(bytes: Uint8Array): string {
  // A leading byte-order mark is kept, or two names would look alike.
  const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
  return `'${printable(text.replace(/['\\]/g, "\\$&"))}'`;
}

export function formatMac(bytes: Uint8Array): string {
  return bytesToHex(bytes).replace(/..(?!$)/g, "$&:");
}

function formatRange(eid: Eid): string {
  return `${eid.family === Family.mac ? formatMac(eid.bytes) : formatIp(eid.bytes)}/${eid.length}`;
}

function formatBody(eid: Eid): string {
  if (eid.family === Family.name) return formatName(eid.bytes);
  if (eid.family === Family.opaque) return `opaque(${bytesToHex(eid.bytes.subarray(1))})/${eid.bytes[0]}`;
  if (!isGroupEid(eid)) return formatRange(eid);
  const { source, group } = splitGroup(eid);
  return `(${formatRange(source)}, ${formatRange(group)})`;
}

/** Instance 0 is left out. */
export function formatEid(eid: Eid): string {
  return eid.iid === 0 ? formatBody(eid) : `[${eid.iid}]${formatBody(eid)}`;
}
