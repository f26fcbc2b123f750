/**
 * The Member TLV, in which a node describes itself in its node data. Its value is a sequence of TLVs, which
 * docs/internals/protocol.md describes in full. A star marks those that may repeat, and sizes are in bytes.
 *
 *     32 Member
 *        33 RLOC *          | address (4 or 16) |
 *        34 xTR-ID          | xTR-ID (16) |
 *        35 version         | text |
 *        36 certificate *   | fingerprint (32) |
 *        41 distrusted *    | text: a fingerprint, then its holders, separated by spaces |
 *        37 salt            | salt (32) |
 *        38 setting *       | text: name=value |
 *        39 plan            | see plan.ts |            absent until the modulus is first changed
 *        40 waiting         | text |                   absent when the node is ready
 */
import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { Reader, WireError } from "../../wire/bytes.ts";
import type { Ip } from "../../wire/ip.ts";
import type { NodeState } from "./node-table.ts";
import { isPlan, type Plan } from "./plan.ts";
import { readTlvs, tlv, u32 } from "./tlv.ts";

const Type = {
  member: 32,
  rloc: 33,
  xtrId: 34,
  version: 35,
  certificate: 36,
  salt: 37,
  setting: 38,
  plan: 39,
  waiting: 40,
  distrustedHolders: 41,
} as const;

const DECODER = new TextDecoder("utf-8", { ignoreBOM: true });

export interface Member {
  readonly rlocs: readonly Ip[];
  /** Hex, as are the fingerprints and the salt. */
  readonly xtrId: string;
  /** The fingerprints of its certificate and of those that signed it. */
  readonly chain: readonly string[];
  /**
   * For each distrusted certificate's fingerprint, the addresses and xTR-IDs of the nodes that presented it.
   */
  readonly distrustedHolders: ReadonlyMap<string, readonly string[]>;
  readonly salt: string;
  readonly version: string;
  /** By configuration key. */
  readonly settings: ReadonlyMap<string, string>;
  readonly plan: Plan | undefined;
  /** Why it has not finished the plan's phase. */
  readonly waiting: string | undefined;
}

export function memberTlv({
  rlocs,
  xtrId,
  chain,
  distrustedHolders,
  salt,
  version,
  settings,
  plan,
  waiting,
}: Member): Uint8Array {
  return tlv(
    Type.member,
    ...rlocs.map((ip) => tlv(Type.rloc, ip)),
    tlv(Type.xtrId, hexToBytes(xtrId)),
    tlv(Type.version, utf8ToBytes(version)),
    ...chain.map((fingerprint) => tlv(Type.certificate, hexToBytes(fingerprint))),
    ...[...distrustedHolders].map(([fingerprint, holders]) =>
      tlv(Type.distrustedHolders, utf8ToBytes([fingerprint, ...holders].join(" "))),
    ),
    tlv(Type.salt, hexToBytes(salt)),
    ...[...settings].map(([name, value]) => tlv(Type.setting, utf8ToBytes(`${name}=${value}`))),
    ...(plan
      ? [
          tlv(
            Type.plan,
            ...[plan.epoch, plan.from, plan.to, plan.phase, plan.members, Number(plan.undoes)].map(u32),
          ),
        ]
      : []),
    ...(waiting === undefined ? [] : [tlv(Type.waiting, utf8ToBytes(waiting))]),
  );
}

function readMember(value: Uint8Array): Member {
  const tlvs = readTlvs(value);
  const all = (type: number): Uint8Array[] =>
    tlvs.flatMap((each) => (each.type === type ? [each.value] : []));
  const texts = (type: number): string[] => all(type).map((bytes) => DECODER.decode(bytes));
  const hex = (type: number): string => bytesToHex(all(type)[0] ?? new Uint8Array());
  const [plan] = all(Type.plan).map((bytes) => {
    const reader = new Reader(bytes);
    return {
      epoch: reader.u32(),
      from: reader.u32(),
      to: reader.u32(),
      phase: reader.u32(),
      members: reader.u32(),
      undoes: reader.u32() === 1,
    };
  });
  return {
    rlocs: all(Type.rloc).filter(({ length }) => length === 4 || length === 16),
    xtrId: hex(Type.xtrId),
    chain: all(Type.certificate).map((bytes) => bytesToHex(bytes)),
    distrustedHolders: new Map(
      texts(Type.distrustedHolders)
        .map((text) => text.split(" "))
        .map(([fingerprint = "", ...holders]) => [fingerprint, holders]),
    ),
    salt: hex(Type.salt),
    version: texts(Type.version)[0] ?? "",
    settings: new Map(
      texts(Type.setting).map((text) => [text.replace(/=.*/s, ""), text.replace(/^[^=]*=?/, "")]),
    ),
    plan: isPlan(plan) ? plan : undefined,
    waiting: texts(Type.waiting)[0],
  };
}

const read = new WeakMap<NodeState, Member | undefined>();

/** Undefined if the node's data has no Member TLV, or a malformed one. */
export function memberOf(node: NodeState): Member | undefined {
  if (!read.has(node)) {
    const value = node.tlvs.find(({ type }) => type === Type.member)?.value;
    try {
      read.set(node, value && readMember(value));
    } catch (error) {
      if (!(error instanceof WireError)) throw error;
    }
  }
  return read.get(node);
}
