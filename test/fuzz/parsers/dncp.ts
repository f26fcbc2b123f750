/** DNCP's TLVs, and what a member says of itself in them. */
import { equal } from "node:assert";
import { type Member, memberOf, memberTlv } from "../../../decent/dncp/member.ts";
import type { NodeState } from "../../../decent/dncp/node-table.ts";
import { readTlvs, type Tlv, tlv, wholeLength } from "../../../decent/dncp/tlv.ts";
import { setU16, WireError } from "../../../wire/bytes.ts";
import { member, tlvs } from "../../support/arbitraries.ts";
import { attempt, checker, type Parser } from "../parser.ts";
import { assertSame } from "../same.ts";

function join(all: readonly Tlv[]): Uint8Array {
  return new Uint8Array(Buffer.concat(all.map(({ type, value }) => tlv(type, value))));
}

const stream: Parser = {
  name: "dncp-tlv",
  share: 400,
  samples: (dice) => dice.sample(tlvs, 100).map(join),
  check(input) {
    // The framing must pass on only what can be read, wherever a stream is cut.
    readTlvs(input.subarray(0, wholeLength(input)));
    const all = attempt(WireError, () => readTlvs(input));
    if (!all) return false;
    const again = join(all);
    equal(wholeLength(again), again.length);
    assertSame(readTlvs(again), all);
    return true;
  },
};

function memberIn(data: Uint8Array): Member | undefined {
  return memberOf({ tlvs: readTlvs(data) } as unknown as NodeState);
}

const members: Parser = {
  name: "dncp-member",
  share: 100,
  samples: (dice) => dice.sample(member, 100).map(memberTlv),
  repair(input) {
    setU16(input, 2, input.length - 4);
    return input;
  },
  check: checker(WireError, memberIn, (value, input) => {
    // Text that is not UTF-8 grows threefold when it is read, and may then fit no TLV.
    if (value && input.length < 0x4000) assertSame(memberIn(memberTlv(value)), value);
  }),
};

export const DNCP_PARSERS = [stream, members];
