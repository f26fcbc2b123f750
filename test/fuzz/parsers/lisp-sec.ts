/** Protected Map-Requests and Map-Replies (RFC 9303). */
import { ok } from "node:assert";
import { openProtection } from "../../../resolver/protection.ts";
import { Reader, WireError } from "../../../wire/bytes.ts";
import { covers } from "../../../wire/eid.ts";
import type { Nonce } from "../../../wire/header.ts";
import { parseIp } from "../../../wire/ip.ts";
import { type EcmAd, readEcmAd, writeEcmAd } from "../../../wire/lisp-sec.ts";
import type { MapReply } from "../../../wire/map-reply.ts";
import type { Message } from "../../../wire/message.ts";
import { type SecPolicy, verifyReply } from "../../../wire/otk.ts";
import { OTK, protectedReply, protectedRequest, SEC_KEY } from "../../support/arbitraries.ts";
import { decode, encode } from "../../support/peer.ts";
import { checker, type Parser } from "../parser.ts";
import { assertSame } from "../same.ts";
import { protectAgain, sealControl } from "../seal.ts";

const RESOLVER = parseIp("192.0.2.1");
const POLICY: SecPolicy = { mode: "protect", keys: [SEC_KEY], key: SEC_KEY, clearFrom: [RESOLVER] };

function verifyRequest(ad: EcmAd, nonce: Nonce): void {
  assertSame(readEcmAd(new Reader(encode((writer) => writeEcmAd(writer, ad)))), ad);
  const opened = openProtection(ad, nonce, RESOLVER, POLICY);
  ok("reason" in opened ? opened.detail() : opened.itrOtk.length === OTK.length, "it opens to no OTK");
}

function verifyProtectedReply(reply: MapReply): void {
  const verdict = verifyReply(reply, OTK);
  const vouched = reply.ad?.eidAd.prefixes ?? [];
  for (const { eid } of "records" in verdict ? verdict.records : [])
    ok(
      vouched.some((prefix) => covers(prefix, eid)),
      "a record is kept that no one vouches for",
    );
}

export const LISP_SEC_PARSER: Parser = {
  name: "lisp-sec",
  share: 150,
  samples: (dice) => [...dice.sample(protectedRequest, 50), ...dice.sample(protectedReply, 50)],
  // Half stay as they are, for the checks of the HMACs to refuse.
  repair: (input) => (input.length % 2 ? protectAgain(sealControl(input), () => OTK) : sealControl(input)),
  check: checker(WireError, decode, (message: Message) => {
    if (message.type === "map-reply") verifyProtectedReply(message);
    else if (message.type === "ecm" && message.header.ad)
      verifyRequest(message.header.ad, message.message.nonce);
  }),
};
