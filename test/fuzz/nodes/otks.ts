import { byteAt } from "../../../wire/bytes.ts";
import { type Nonce, Type } from "../../../wire/header.ts";
import { unwrapOtk } from "../../../wire/otk.ts";
import { SEC_KEY } from "../../support/arbitraries.ts";
import { decode } from "../../support/peer.ts";

/** The first five bits of an ECM that has the S bit. */
const PROTECTED_ECM = (Type.ecm << 1) | 1;
const MAX_KNOWN = 256;

/** The One-Time Keys of the ITRs' latest requests, with which a changed Map-Reply is protected again. */
export class Otks {
  private readonly known = new Map<number, Uint8Array | undefined>();

  note(packet: Uint8Array): void {
    if (byteAt(packet, 0) >> 3 !== PROTECTED_ECM) return;
    const { header, message } = decode(packet);
    if (header.ad.eidAd) return;
    if (this.known.size >= MAX_KNOWN) this.known.clear();
    this.known.set(message.nonce.low, unwrapOtk(header.ad.otk, SEC_KEY, message.nonce));
  }

  of(nonce: Nonce): Uint8Array | undefined {
    return this.known.get(nonce.low);
  }
}
