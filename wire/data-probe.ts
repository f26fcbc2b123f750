/**
 * A data probe is an RLOC-probe that travels as a data packet, to port 4341 and with fragmentation forbidden. So it
 * tests the path that data takes, and with padding that path's MTU (RFC 8899). It is answered like any RLOC-probe.
 *
 *   bytes        8              28 or 48                  n                n
 *        | LISP header | IP and UDP headers | Map-Request with the P bit | zeros |
 *
 * The instance-ID is 0xffffff, as for a Map-Register to a push group. The inner addresses are the two RLOCs, and
 * both inner ports are 4342. With the N and E bits the sender says that it is sending data and gets none back.
 */

import { ipAddress } from "./address.ts";
import type { Writer } from "./bytes.ts";
import { CONTROL_INSTANCE, writeDataHeader } from "./data-header.ts";
import type { Eid } from "./eid.ts";
import type { Nonce } from "./header.ts";
import { CONTROL_PORT, type Ip } from "./ip.ts";
import { RequestFlag, writeMapRequest } from "./map-request.ts";
import { udpOverhead, writeUdp } from "./udp.ts";

export interface DataProbe {
  readonly from: Ip;
  readonly to: Ip;
  readonly nonce: Nonce;
  readonly eid: Eid;
  readonly hearsNothing?: boolean;
  /** The size of the outer IP packet, if it is to be padded. */
  readonly size?: number;
}

export function writeDataProbe(
  writer: Writer,
  { from, to, nonce, eid, hearsNothing, size = 0 }: DataProbe,
): void {
  const echo = hearsNothing ? { nonce: nonce.low & 0xffffff, echoNonceRequest: true } : {};
  writeDataHeader(writer, { iid: CONTROL_INSTANCE, ...echo });
  writeUdp(writer, { ip: from, port: CONTROL_PORT }, { ip: to, port: CONTROL_PORT }, () =>
    writeMapRequest(writer, {
      type: "map-request",
      flags: RequestFlag.probe,
      nonce,
      itrRlocs: [ipAddress(from)],
      records: [{ eid }],
    }),
  );
  writer.zeros(Math.max(size - udpOverhead(to) - writer.length, 0));
}
