/** SCSP's packets, and LISP's keys and bodies in them. */

import { ok } from "node:assert";
import { Authenticator } from "../../../mapserver/scsp/authentication.ts";
import { type Body, readBody, type Stamped, writeBody } from "../../../mapserver/scsp/body.ts";
import { CacheKeys } from "../../../mapserver/scsp/cache-key.ts";
import { Reassembly, split } from "../../../mapserver/scsp/fragments.ts";
import { type Packet, readPacket, textOf, writePacket } from "../../../mapserver/scsp/packet.ts";
import { sessionExtensionIn } from "../../../mapserver/scsp/session.ts";
import { sameOwner } from "../../../store/owner.ts";
import { Key } from "../../../wire/auth.ts";
import { MAX_DATAGRAM, Reader, sameBytes, WireError } from "../../../wire/bytes.ts";
import { describeRecord } from "../../../wire/describe.ts";
import { sameEid } from "../../../wire/eid.ts";
import { bytes, eid, owner, scspPacket, stamped } from "../../support/arbitraries.ts";
import { encode, KEY } from "../../support/peer.ts";
import { checker, type Parser } from "../parser.ts";
import { assertSame } from "../same.ts";
import { sealScsp } from "../seal.ts";

const AUTHENTICATOR = new Authenticator([new Key(0, KEY)], "hmac-sha-256");
const SUMMARY = { key: "key", originator: "origin", sequence: 1 };

const packetBytes = (packet: Packet): Uint8Array => encode((writer) => writePacket(writer, packet));

const packet: Parser = {
  name: "scsp-packet",
  share: 700,
  samples: (dice) =>
    dice
      .sample(scspPacket, 200)
      .map((each, n) => (n % 4 ? packetBytes(each) : encode((writer) => AUTHENTICATOR.write(writer, each)))),
  repair: sealScsp,
  check: checker(WireError, readPacket, (value, input) => {
    sessionExtensionIn(value);
    AUTHENTICATOR.check(value, input)?.detail();
    const again = packetBytes(value);
    if (!sameBytes(again, input)) assertSame(readPacket(again), value);
  }),
};

const bodyIn = (input: Uint8Array): Body => readBody(new Reader(input), SUMMARY, 0);

const body: Parser = {
  name: "scsp-body",
  share: 500,
  samples: (dice) => dice.sample(stamped, 200).map((entry, n) => writeBody(entry, 0, n % 4 > 0)),
  check: checker(WireError, bodyIn, ({ content, ...rest }, input) => {
    if (typeof content === "string") return;
    const bytes = writeBody({ ...rest, record: content } as Stamped, 0, true);
    const view = describeRecord(content);
    if (sameBytes(bytes, input)) return;
    const { content: again, ...restAgain } = bodyIn(bytes);
    assertSame([typeof again === "string" || describeRecord(again), restAgain], [view, rest]);
  }),
};

/** A packet gives a key's length in one byte. */
const MAX_KEY = 255;

const cacheKey: Parser = {
  name: "scsp-key",
  share: 300,
  samples(dice) {
    const keys = new CacheKeys(() => false);
    const owners = dice.sample(owner, 200);
    return dice
      .sample(eid, 200)
      .map((each, n) => Buffer.from(keys.of({ eid: each, owner: owners[n] }), "latin1"));
  },
  check: checker(
    WireError,
    (input) => {
      const keys = new CacheKeys(() => false);
      return { keys, ...keys.parse(textOf(input, 0, MAX_KEY)) };
    },
    ({ keys, eid, owner }) => {
      if (!eid) return;
      const again = keys.parse(keys.of({ eid, owner }));
      ok(
        sameOwner(again.owner, owner) && again.eid && sameEid(again.eid, eid),
        "its key names something else",
      );
    },
  ),
};

/** The input is fragments, each after a byte with its length. Accepted means that one completed a record. */
function reassemble(input: Uint8Array): Reader | undefined {
  const [reader, reassembly] = [new Reader(input), new Reassembly()];
  let whole: Reader | undefined;
  while (reader.remaining > 0)
    whole = reassembly.add({ ...SUMMARY, body: reader.bytes(reader.u8()) }) ?? whole;
  return whole;
}

const fragments: Parser = {
  name: "scsp-fragments",
  share: 300,
  samples: (dice) =>
    dice
      .sample(bytes(40, 1), 50)
      .map((each) => split(SUMMARY, 1, each, 33).flatMap(({ body = [] }) => [body.length, ...body]))
      .map((each) => Uint8Array.from(each)),
  check: checker(WireError, reassemble, ({ remaining }, input) =>
    ok(remaining <= Math.min(input.length, MAX_DATAGRAM), "the record is larger than its fragments"),
  ),
};

export const SCSP_PARSERS = [packet, body, cacheKey, fragments];
