import type { Context } from "../host/context.ts";
import type { DropReason } from "../host/drops.ts";
import { errorMessage } from "../host/errors.ts";
import type { Datagram } from "../host/host.ts";
import { type Query, Reply, replyEndpoint } from "../resolver/query.ts";
import { Reader, WireError } from "../wire/bytes.ts";
import { CONTROL_INSTANCE, readDataHeader } from "../wire/data-header.ts";
import { CONTROL_PORT, DATA_PORT } from "../wire/ip.ts";
import { ReplyFlag } from "../wire/map-reply.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { type Ecm, type Message, readMessage } from "../wire/message.ts";
import { readInnerUdp, readIpPacket } from "../wire/udp.ts";
import type { Requester } from "../xtr/requester.ts";
import type { MappingSystem } from "./mapping-system.ts";

/** Decodes each datagram whole, and only then hands it to its role. */
export class Dispatcher {
  readonly received: Record<Message["type"], number> = {
    "map-request": 0,
    "map-reply": 0,
    "map-register": 0,
    "map-notify": 0,
    "map-notify-ack": 0,
    ecm: 0,
  };

  constructor(
    private readonly context: Pick<Context, "network" | "drops">,
    private readonly requester: Requester,
    private readonly system: MappingSystem,
  ) {}

  /** Never throws. */
  receive(datagram: Datagram): void {
    try {
      const reader = new Reader(datagram.buffer, datagram.start, datagram.end);
      if (datagram.to.port === DATA_PORT) this.onData(reader, datagram);
      else this.onControl(this.read(reader), datagram);
    } catch (error) {
      this.drop(error instanceof WireError ? error.reason : "internal-error", datagram, errorMessage(error));
    }
  }

  private read(reader: Reader): Message {
    const message = readMessage(reader);
    this.received[message.type]++;
    return message;
  }

  private onControl(message: Message, datagram: Datagram): void {
    const { from } = datagram;
    const { mapServer, registrar, push } = this.system;
    switch (message.type) {
      case "ecm":
        this.onEcm(message, datagram);
        break;
      case "map-request":
        this.onRequest({ request: message, datagram, encapsulated: false, replyPort: from.port });
        break;
      case "map-reply":
        this.requester.onMapReply(message, from);
        break;
      case "map-register":
        if (mapServer) mapServer.onMapRegister(message, { from, local: datagram.to.ip });
        else this.drop("unsupported", datagram, "a Map-Register, and this node is no Map-Server");
        break;
      case "map-notify": {
        const sender = registrar.onMapNotify(message, from);
        if (sender) push?.onMapNotify(message, sender);
        break;
      }
      case "map-notify-ack":
        // Some ETRs acknowledge every Map-Notify. None of ours waits for it.
        break;
    }
  }

  private onEcm({ header, message }: Ecm, datagram: Datagram): void {
    if (message.type !== "map-request")
      this.drop("unsupported", datagram, `an ECM that holds a ${message.type}`);
    else if (header.ddt) this.drop("unsupported", datagram, "an ECM that asks for a LISP-DDT referral");
    else if (message.flags & RequestFlag.probe)
      this.drop("probe-in-ecm", datagram, "an RLOC-probe inside an ECM");
    else this.onRequest({ request: message, datagram, encapsulated: true, replyPort: header.sourcePort });
  }

  private onRequest(query: Query): void {
    const { request, datagram } = query;
    const { network } = this.context;
    if (request.flags & (RequestFlag.smr | RequestFlag.dontMapReply)) {
      this.drop("unsupported", datagram, "a Solicit-Map-Request, or another Map-Request that wants no reply");
      return;
    }
    const to = replyEndpoint(query, network);
    const probe = (request.flags & RequestFlag.probe) !== 0;
    const reply = to && new Reply(network, query, to, probe ? ReplyFlag.probe : 0);
    if (!reply) {
      this.drop("no-itr-rloc", datagram, "a Map-Request has no ITR-RLOC that this node can reply to");
      return;
    }
    for (const record of request.records) {
      const probed = probe && this.system.etr.answerProbe(record.eid, datagram.to.ip);
      if (probed) reply.add([probed]);
      else if (probe) this.drop("not-our-eid", datagram, "an RLOC-probe for an EID that is not this ETR's");
      else this.system.mapResolver.resolve(query, record, reply);
    }
    reply.send();
  }

  /**
   * RFC 9962 §4: a Map-Register to the group, encapsulated to this member. Its MAC stands in for the
   * inner checksum, which lispers.net leaves unfinished.
   */
  private onData(reader: Reader, datagram: Datagram): void {
    const { push, mapServer } = this.system;
    const { iid, keyId } = readDataHeader(reader);
    const packet = iid === CONTROL_INSTANCE && !keyId ? readIpPacket(reader) : undefined;
    const udp = packet && push?.isGroup(packet.destination) ? readInnerUdp(packet) : undefined;
    const message = udp?.destinationPort === CONTROL_PORT ? this.read(udp.payload) : undefined;
    if (udp && message?.type === "map-register") {
      const from = { ip: datagram.from.ip, port: udp.sourcePort };
      mapServer?.onMapRegister(message, { from, local: datagram.to.ip, group: packet?.destination });
    } else
      this.drop("foreign-data", datagram, "a data packet that is not a Map-Register for this node's group");
  }

  private drop(reason: DropReason, datagram: Datagram, detail: string): void {
    this.context.drops.count(reason, datagram.from, () => detail);
  }
}
