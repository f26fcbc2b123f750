/** LISP control messages, and the addresses in them. */
import { ok } from "node:assert";
import { readAddress, writeAddress } from "../../../wire/address.ts";
import { Reader, sameBytes, WireError } from "../../../wire/bytes.ts";
import { describeRecord, formatAddress } from "../../../wire/describe.ts";
import { type Eid, sameEid } from "../../../wire/eid.ts";
import { maskLengthOf, readEid, writeEid } from "../../../wire/eid-codec.ts";
import { formatEid } from "../../../wire/eid-text.ts";
import { printable } from "../../../wire/ip.ts";
import type { BareMessage, Message } from "../../../wire/message.ts";
import { address, controlPacket, eid, writeMessage } from "../../support/arbitraries.ts";
import { decode, encode } from "../../support/peer.ts";
import { attempt, checker, type Parser } from "../parser.ts";
import { assertSame } from "../same.ts";
import { sealControl } from "../seal.ts";

function assertPrintable(text: string): void {
  ok(printable(text) === text, "its text could steer a terminal");
}

/** What `writeMessage` takes from a message. It signs in its own way, so the MAC's fields and LISP-SEC's are left out. */
function contentOf(message: BareMessage): object {
  if (message.type === "map-request") return message;
  if (message.type === "map-reply") return { ...message, ad: undefined };
  const { type, flags, nonce, records, identity } = message;
  return { type, flags, nonce, records, identity };
}

function verifyMessage(read: Message, input: Uint8Array): void {
  const message = read.type === "ecm" ? read.message : read;
  const records = message.type === "map-request" ? [message.mapData ?? []].flat() : message.records;
  for (const record of records) describeRecord(record);
  // Our MAC may be longer than the one that came.
  const bytes = attempt(WireError, () => encode((writer) => writeMessage(writer, message)));
  ok(bytes || input.length > 65_000, "it cannot be written again");
  if (bytes && !sameBytes(bytes, input)) assertSame(contentOf(decode(bytes)), contentOf(message));
}

const control: Parser = {
  name: "control",
  share: 1800,
  samples: (dice) => dice.sample(controlPacket, 200),
  repair: (input) => sealControl(input),
  check: checker(WireError, decode, verifyMessage),
};

const lcaf: Parser = {
  name: "lcaf",
  share: 1200,
  samples: (dice) =>
    dice
      .sample(address(), 400)
      .filter(({ kind }) => kind !== "ip")
      .map((each) => encode((writer) => writeAddress(writer, each))),
  check: checker(
    WireError,
    (input) => readAddress(new Reader(input)),
    (value) => {
      assertPrintable(formatAddress(value));
      const again = readAddress(new Reader(encode((writer) => writeAddress(writer, value))));
      assertSame(again, value);
    },
  ),
};

function eidBytes(value: Eid): Uint8Array {
  return encode((writer) => {
    writer.u8(maskLengthOf(value));
    writeEid(writer, value);
  });
}

function eidIn(bytes: Uint8Array): Eid {
  const reader = new Reader(bytes);
  return readEid(reader, reader.u8());
}

const eids: Parser = {
  name: "eid",
  share: 1200,
  samples: (dice) => dice.sample(eid, 200).map((each, n) => eidBytes({ ...each, padded: n % 2 === 0 })),
  check: checker(WireError, eidIn, (value) => {
    assertPrintable(formatEid(value));
    ok(sameEid(eidIn(eidBytes(value)), value), "it is another EID once it is written again");
  }),
};

export const LISP_PARSERS = [control, lcaf, eids];
