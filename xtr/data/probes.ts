import type { Random } from "../../host/host.ts";
import type { Tunnels } from "../../host/tunnels.ts";
import type { Ends } from "../../peer/path.ts";
import { Writer } from "../../wire/bytes.ts";
import { type DataProbe, writeDataProbe } from "../../wire/data-probe.ts";
import type { Eid } from "../../wire/eid.ts";
import { hasTunnel } from "../../wire/map-version.ts";
import type { Requester } from "../itr/requester.ts";

const TTL = 64;

/** One probe. Its tries share a nonce, so that a slow path's answer to the first still counts. */
export interface Probe {
  sendPlain(): void;
  sendAsData(options?: Pick<DataProbe, "hearsNothing" | "size">): void;
  close(): void;
}

/** Makes probes of both kinds: the plain RLOC-probes of RFC 9301 §7.1, and data probes. */
export class Probes {
  constructor(
    private readonly random: Random,
    private readonly requester: Pick<Requester, "probe">,
    private readonly tunnels: Pick<Tunnels, "outbox" | "send">,
  ) {}

  /** `answered` is told what the other router has said of its tunnel. */
  open({ from, to }: Ends, eid: () => Eid, answered: (hasTunnel: boolean | undefined) => void): Probe {
    const { random, tunnels } = this;
    const question = this.requester.probe(eid, ({ records }) =>
      answered(records[0] && hasTunnel(records[0])),
    );
    return {
      sendPlain: () => question.send(to, from),
      sendAsData: (options) => {
        const writer = new Writer(tunnels.outbox.bytes);
        writeDataProbe(writer, { from, to, nonce: question.nonce, eid: eid(), ...options });
        // A probe that cannot be sent is simply not answered.
        tunnels.send(
          { from, to, flow: random.u32(), ttl: TTL, tos: 0, mayFragment: false },
          writer.length,
          writer.length,
        );
      },
      close: () => question.close(),
    };
  }
}
