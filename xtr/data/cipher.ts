import type { Refusal } from "../../host/drop-reasons.ts";
import type { Datagram } from "../../host/host.ts";
import type { Ends } from "../../peer/path.ts";
import type { DataHeader } from "../../wire/data-header.ts";
import { DATA_HEADER_SIZE } from "../../wire/data-header.ts";
import type { Packet } from "../../wire/ip-header.ts";

/**
 * What happens to a data packet between its LISP header and the wire. Outbound, it is sealed after it has
 * been split into segments, so each datagram stands alone:
 *
 *     | LISP header | `before` bytes | inner packet | `after` bytes |
 */
export interface Cipher {
  readonly before: number;
  readonly after: number;
  /** Works in place on the datagram from `start` to `end`, which is laid out as above. */
  seal(path: Ends, buffer: Uint8Array, start: number, end: number): void;
  /** Returns the inner packet, which may lie in the datagram's own buffer. */
  open(datagram: Datagram, header: DataHeader): Packet | Refusal;
}

const ENCRYPTED: Refusal = { reason: "unsupported", detail: () => "an encrypted data packet (RFC 8061)" };

/** RFC 9300: the inner packet follows the header as it is. */
export const PLAIN: Cipher = {
  before: 0,
  after: 0,
  seal: () => undefined,
  open: ({ buffer, start, end }, { keyId }) =>
    keyId ? ENCRYPTED : { buffer, start: start + DATA_HEADER_SIZE, end },
};
