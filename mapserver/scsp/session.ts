/**
 * Protects SCSP against replayed packets. Each packet has a Vendor-Private Extension (RFC 2334 §B.3.2) with
 * both ends' tokens for the session and a packet counter. Its value, with sizes in bytes:
 *
 *     | vendor ID 3 | sender's boot 8 | sender's epoch 4 |
 *     | receiver's boot 8 | receiver's epoch 4 | counter 6 |
 *
 * docs/internals/protocol.md has the rules.
 */
import type { Random } from "../../host/host.ts";
import { Reader, Writer } from "../../wire/bytes.ts";
import { type Extension, ExtensionType, type Packet, readText, textOf, writeText } from "./packet.ts";

/** From the locally administered range: the IEEE has assigned none. */
const VENDOR_ID = "\x02LD";
const BOOT_SIZE = 8;
const SIZE = VENDOR_ID.length + 2 * (BOOT_SIZE + 4) + 6;
/** How many packets late one may arrive and still be accepted. */
const WINDOW = 1024;

/**
 * One end's name for a session. `boot` is random, and `epoch` rises each time that the session is given up.
 */
export interface Token {
  readonly boot: string;
  readonly epoch: number;
}

/** The content of a packet's session extension. */
export interface SessionExtension {
  readonly token: Token;
  /** The receiver's token, as the sender last heard it. */
  readonly echo: Token;
  readonly counter: number;
}

export const NO_TOKEN: Token = { boot: "\0".repeat(BOOT_SIZE), epoch: 0 };

export function randomId(random: Random): string {
  return textOf(Uint8Array.from({ length: BOOT_SIZE }, () => random.u32()));
}

export function sameToken(a: Token, b: Token | undefined): boolean {
  return a.boot === b?.boot && a.epoch === b.epoch;
}

export function sessionExtensionIn({ extensions }: Packet): SessionExtension | undefined {
  const ours = extensions.find(
    ({ type, value }) => type === ExtensionType.vendorPrivate && textOf(value, 0, 3) === VENDOR_ID,
  );
  if (ours?.value.length !== SIZE) return undefined;
  const reader = new Reader(ours.value, VENDOR_ID.length);
  const token = (): Token => ({ boot: readText(reader, BOOT_SIZE), epoch: reader.u32() });
  return { token: token(), echo: token(), counter: reader.u48() };
}

export class Session {
  /** The peer's token, while the two ends have a session. */
  peer: Token | undefined;
  private own: Token;
  private sent = 0;
  private highest = 0;
  private readonly seen = new Float64Array(WINDOW);
  private readonly writer = new Writer(new Uint8Array(SIZE));

  constructor(random: Random) {
    this.own = { boot: randomId(random), epoch: 1 };
  }

  /** The extension for the next packet. Its bytes are overwritten by the next call. */
  extension(echo: Token): Extension {
    const { writer } = this;
    writeText(writer.reset(), VENDOR_ID);
    for (const { boot, epoch } of [this.own, echo]) {
      writeText(writer, boot);
      writer.u32(epoch);
    }
    writer.u48(++this.sent);
    return { type: ExtensionType.vendorPrivate, value: writer.buffer };
  }

  /** Whether the packet was made after this end last ended a session. */
  isFresh({ echo }: SessionExtension): boolean {
    return sameToken(echo, this.own);
  }

  /** Whether the packet was made after every other that this session has had. */
  isLatest({ token, counter }: SessionExtension): boolean {
    return token.boot === this.peer?.boot && counter > this.highest;
  }

  /** Whether the packet belongs to this session and has not come before. */
  admit(proof: SessionExtension): boolean {
    const { token, counter } = proof;
    if (!this.isFresh(proof) || !sameToken(token, this.peer)) return false;
    if (counter <= this.highest - WINDOW || this.seen[counter % WINDOW] === counter) return false;
    this.seen[counter % WINDOW] = counter;
    this.highest = Math.max(this.highest, counter);
    return true;
  }

  /** Begins a session where a fresh Hello asks for a new one, and returns whether it did. */
  begin({ token, counter }: SessionExtension): boolean {
    if (token.boot === this.peer?.boot && token.epoch <= this.peer.epoch) return false;
    // Random boot values do not show which is the later. So this end changes its own token, which makes the
    // packets of the peer's former run stale.
    if (this.peer && token.boot !== this.peer.boot) this.end();
    this.peer = token;
    this.highest = counter;
    this.seen.fill(0)[counter % WINDOW] = counter;
    return true;
  }

  end(): void {
    this.peer = undefined;
    this.own = { boot: this.own.boot, epoch: this.own.epoch + 1 };
  }
}
