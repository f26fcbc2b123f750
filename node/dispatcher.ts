import type { DropReason } from "../host/drop-reasons.ts";
import { errorMessage } from "../host/errors.ts";
import type { Datagram } from "../host/host.ts";
import type { Refusal } from "../mapserver/authorise.ts";
import type { Arrival } from "../mapserver/map-server.ts";
import { receiveSync } from "../mapserver/scsp/peer-choice.ts";
import { SCSP_PORT } from "../mapserver/scsp/scsp-server.ts";
import { MAX_DATAGRAM, Reader, sameBytes, WireError } from "../wire/bytes.ts";
import { CONTROL_INSTANCE, readDataHeader } from "../wire/data-header.ts";
import { isDecentXtr } from "../wire/header.ts";
import { CONTROL_PORT, DATA_PORT, type Ip, includesIp, isMulticast, isUnicast } from "../wire/ip.ts";
import type { MapNotify, MapRegister } from "../wire/map-register.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { type Ecm, type Message, readMessage } from "../wire/message.ts";
import { readInnerUdp, readIpPacket } from "../wire/udp.ts";
import type { Decapsulator } from "../xtr/data/decapsulator.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { RequestHandler } from "./request-handler.ts";
import type { Shared } from "./shared.ts";
import type { Systems } from "./systems.ts";

const NO_MAP_SERVER: Refusal = {
  reason: "unsupported",
  detail: () => "a Map-Register, and this node is no Map-Server",
};

/** Decodes each datagram whole, and only then hands it to its system and role. */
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
    private readonly shared: Pick<Shared, "context" | "requester" | "notifier" | "outcasts" | "throttle">,
    private readonly systems: Systems,

    private readonly requests: RequestHandler,
    private readonly decapsulator: Decapsulator | undefined,
  ) {}

  /** Never throws. What the node sends to itself is not `limited`, nor is forwarded traffic, nor SCSP. */
  receive(datagram: Datagram, limited: boolean): void {
    try {
      const reader = new Reader(datagram.buffer, datagram.start, datagram.end);
      const data = datagram.to.port === DATA_PORT ? readDataHeader(reader) : undefined;
      if (datagram.to.port === SCSP_PORT) receiveSync(this.shared.context, this.systems.syncs, datagram);
      else if (data?.keyId) this.drop("unsupported", datagram, "an encrypted data packet (RFC 8061)");
      else if (data && data.iid !== CONTROL_INSTANCE) {
        if (this.decapsulator) this.decapsulator.onData(datagram, data.iid ?? 0);
        else this.drop("foreign-data", datagram, "a data packet, and this node has no tunnel");
      } else if (limited && !this.shared.throttle.admits(datagram)) return;
      else if (reader.remaining > MAX_DATAGRAM)
        this.drop("too-large", datagram, "a message is too large to answer");
      else if (data) this.onGroupData(reader, datagram);
      else if (isMulticast(datagram.to.ip)) this.onMulticast(reader, datagram);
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
    const { from, to } = datagram;
    switch (message.type) {
      case "ecm":
        this.onEcm(message, datagram);
        break;
      case "map-request":
        this.requests.handle({ request: message, datagram, ecm: undefined, replyPort: from.port });
        break;
      case "map-reply":
        this.shared.requester.onMapReply(message, from);
        break;
      case "map-register":
        this.onRegister(message, { from, local: to.ip, way: "direct", source: from.ip }, this.systems.all);
        break;
      case "map-notify":
        this.onNotify(message, datagram);
        break;
      case "map-notify-ack":
        this.shared.notifier.onAck(message, from);
    }
  }

  /** It belongs to the first of `candidates` that has its sites and its key. */
  private onRegister(register: MapRegister, arrival: Arrival, candidates: readonly MappingSystem[]): void {
    const { outcasts, context } = this.shared;
    if (
      outcasts.hasAddress(arrival.from.ip) ||
      outcasts.hasAddress(arrival.source) ||
      outcasts.hasIdentity(register.identity)
    ) {
      context.drops.count(
        "untrusted",
        arrival.from,
        () => "a Map-Register from a node that the members distrust",
      );
      return;
    }
    let refusal = NO_MAP_SERVER;
    for (const { mapServer } of candidates) {
      const result = mapServer?.authorise(register);
      if (result && "signing" in result) {
        mapServer?.accept(register, result, arrival);
        return;
      }
      if (result && (refusal === NO_MAP_SERVER || refusal.reason === "no-site")) refusal = result;
    }
    context.drops.count(refusal.reason, arrival.from, refusal.detail);
  }

  private onNotify(notify: MapNotify, datagram: Datagram): void {
    const { from } = datagram;
    const { all } = this.systems;
    const taken =
      all.some(
        ({ relay, subscriber }) => relay?.onMapNotify(notify, from) || subscriber?.onMapNotify(notify, from),
      ) || all.some(({ moves }) => moves.onMapNotify(notify, from));
    if (taken) return;
    const system = all.find(({ registrar }) => registrar.awaits(notify, from));
    const sender = system?.registrar.onMapNotify(notify, from);
    if (sender) system?.decent.push?.onMapNotify(notify, sender);
    if (!system && !all.some(({ reminders }) => reminders.onMapNotify(notify, from, datagram.to)))
      this.drop("unexpected-notify", datagram, "a Map-Notify answers no recent Map-Register or subscription");
  }

  private onEcm({ header, message }: Ecm, datagram: Datagram): void {
    const { from, to } = datagram;
    if (message.type === "map-register" && header.source && isUnicast(header.source)) {
      const relaying = this.systems.all.filter(({ decent }) => decent.pull || decent.push?.isMember(from.ip));
      if (relaying.length === 0)
        this.drop("unsupported", datagram, "a Map-Register in an ECM from outside the group");
      else this.onRegister(message, { from, local: to.ip, way: "relayed", source: header.source }, relaying);
    } else if (message.type !== "map-request")
      this.drop("unsupported", datagram, `an ECM that holds a ${message.type}`);
    else if (header.ddt) this.drop("unsupported", datagram, "an ECM that asks for a LISP-DDT referral");
    else if (message.flags & RequestFlag.probe)
      this.drop("probe-in-ecm", datagram, "an RLOC-probe inside an ECM");
    else this.requests.handle({ request: message, datagram, ecm: header, replyPort: header.sourcePort });
  }

  private inGroup(address: Ip): MappingSystem[] {
    return this.systems.all.filter(({ decent }) => decent.push?.isGroup(address));
  }

  /** RFC 9962 §4: a Map-Register to the group, carried by the underlay. */
  private onMulticast(reader: Reader, datagram: Datagram): void {
    const { from, to } = datagram;
    // The system loops our own back, for other nodes on this machine.
    if (includesIp(this.shared.context.network.rlocs, from.ip) && from.port === CONTROL_PORT) return;
    const message = this.read(reader);
    if (message.type !== "map-register")
      this.drop("unsupported", datagram, `a ${message.type} sent to the group`);
    else this.onRegister(message, { from, local: to.ip, way: "group", source: from.ip }, this.inGroup(to.ip));
  }

  /**
   * RFC 9962 §4: a Map-Register to the group, encapsulated to this member. Its MAC stands in for the
   * inner checksum, which lispers.net leaves unfinished.
   */
  private onGroupData(reader: Reader, datagram: Datagram): void {
    const packet = readIpPacket(reader);
    const systems = this.inGroup(packet.destination);
    const udp = systems.length > 0 ? readInnerUdp(packet) : undefined;
    const message = udp?.destinationPort === CONTROL_PORT ? this.read(udp.payload) : undefined;
    if (!udp || message?.type !== "map-register") {
      this.drop("foreign-data", datagram, "a data packet that is not a Map-Register for this node's group");
      return;
    }
    const from = { ip: datagram.from.ip, port: udp.sourcePort };
    const another =
      isUnicast(packet.source) && !sameBytes(packet.source, from.ip) && !isDecentXtr(message.identity);
    const relayed = another && systems.some(({ decent }) => decent.push?.isMember(from.ip));
    const route = relayed
      ? ({ way: "relayed", source: packet.source } as const)
      : ({ way: "group", source: from.ip } as const);
    this.onRegister(message, { from, local: datagram.to.ip, ...route }, systems);
  }

  private drop(reason: DropReason, datagram: Datagram, detail: string): void {
    this.shared.context.drops.count(reason, datagram.from, () => detail);
  }
}
