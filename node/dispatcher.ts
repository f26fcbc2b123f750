/**
 * Every LISP control message enters here. It is counted against its sender's rate, decoded whole, and
 * only then handed to its role:
 *
 *     Map-Request, bare or in an ECM    request-handler.ts
 *     Map-Reply                         the requester, which knows who asked
 *     Map-Register, by any way          the Map-Server of the first system that has its site and key
 *     Map-Notify                        whichever part of a system awaits it
 *     Map-Notify-Ack                    the notifier
 */

import type { Context } from "../host/context.ts";
import type { DropReason, Refusal } from "../host/drop-reasons.ts";
import type { Datagram } from "../host/host.ts";
import type { Arrival } from "../mapserver/map-server.ts";
import type { Notifier } from "../mapserver/notifier.ts";
import type { DenyList } from "../peer/deny-list.ts";
import type { Throttle } from "../peer/throttle.ts";
import { MAX_DATAGRAM, Reader, sameBytes } from "../wire/bytes.ts";
import type { DataHeader } from "../wire/data-header.ts";
import { readDataHeader } from "../wire/data-header.ts";
import { CONTROL_PORT, DATA_PORT, type Ip, includesIp, isMulticast, isUnicast } from "../wire/ip.ts";
import type { MapNotify, MapRegister } from "../wire/map-register.ts";
import { RequestFlag } from "../wire/map-request.ts";
import { type Ecm, type Message, readMessage } from "../wire/message.ts";
import { registersEverywhere } from "../wire/site-id.ts";
import type { IpPacket } from "../wire/udp.ts";
import { readInnerUdp, readIpPacket } from "../wire/udp.ts";
import type { Reachability } from "../xtr/data/reachability.ts";
import type { Requester } from "../xtr/itr/requester.ts";
import type { MappingSystem } from "./mapping-system.ts";
import type { RequestHandler } from "./request-handler.ts";
import type { Systems } from "./systems.ts";

const NO_MAP_SERVER: Refusal = {
  reason: "unsupported",
  detail: () => "a Map-Register, and this node is no Map-Server",
};

export interface DispatcherParts {
  readonly systems: Pick<Systems, "all">;
  readonly requests: RequestHandler;
  readonly requester: Pick<Requester, "onMapReply">;
  readonly notifier: Pick<Notifier, "onAck">;
  readonly denyList: DenyList;
  readonly throttle: Pick<Throttle, "admits">;
  /** Absent where the node has no tunnel. */
  readonly reachability: Pick<Reachability, "reportsSilence"> | undefined;
}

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
    private readonly parts: DispatcherParts,
  ) {}

  /** Never throws. What the node sends to itself is not `limited`. */
  receive(datagram: Datagram, limited: boolean): void {
    try {
      const reader = new Reader(datagram.buffer, datagram.start, datagram.end);
      const toGroup = datagram.to.port === DATA_PORT;
      const header = toGroup ? readDataHeader(reader) : undefined;
      if (limited && !this.parts.throttle.admits(datagram)) return;
      if (reader.remaining > MAX_DATAGRAM)
        this.drop("too-large", datagram, "a message is too large to answer");
      else if (header) this.onEncapsulated(header, readIpPacket(reader), datagram);
      else if (isMulticast(datagram.to.ip)) this.onMulticast(reader, datagram);
      else this.onControl(this.read(reader), datagram);
    } catch (error) {
      this.context.drops.countError(error, datagram.from);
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
        this.parts.requests.handle({ request: message, datagram, ecm: undefined, replyPort: from.port });
        break;
      case "map-reply":
        this.parts.requester.onMapReply(message, from);
        break;
      case "map-register":
        this.onRegister(
          message,
          { from, local: to.ip, way: "direct", source: from.ip },
          this.parts.systems.all,
        );
        break;
      case "map-notify":
        this.onNotify(message, datagram);
        break;
      case "map-notify-ack":
        this.parts.notifier.onAck(message, from);
    }
  }

  /** It belongs to the first of `candidates` that has its sites and its key. */
  private onRegister(register: MapRegister, arrival: Arrival, candidates: readonly MappingSystem[]): void {
    const { context } = this;
    const { denyList } = this.parts;
    if (
      denyList.hasAddress(arrival.from.ip) ||
      denyList.hasAddress(arrival.source) ||
      denyList.hasIdentity(register.identity)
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
    const { all } = this.parts.systems;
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
      const relaying = this.parts.systems.all.filter(
        ({ decent }) => decent.pull || decent.push?.isMember(from.ip),
      );
      if (relaying.length === 0)
        this.drop("unsupported", datagram, "a Map-Register in an ECM from outside the group");
      else this.onRegister(message, { from, local: to.ip, way: "relayed", source: header.source }, relaying);
    } else if (message.type !== "map-request")
      this.drop("unsupported", datagram, `an ECM that holds a ${message.type}`);
    else if (header.ddt) this.drop("unsupported", datagram, "an ECM that asks for a LISP-DDT referral");
    else if (message.flags & RequestFlag.probe)
      this.drop("probe-in-ecm", datagram, "an RLOC-probe inside an ECM");
    else
      this.parts.requests.handle({ request: message, datagram, ecm: header, replyPort: header.sourcePort });
  }

  private inGroup(address: Ip): MappingSystem[] {
    return this.parts.systems.all.filter(({ decent }) => decent.push?.isGroup(address));
  }

  /** RFC 9962 §4: a Map-Register to the group, carried by the underlay. */
  private onMulticast(reader: Reader, datagram: Datagram): void {
    const { from, to } = datagram;
    // The system loops our own back, for other nodes on this machine.
    if (includesIp(this.context.network.rlocs, from.ip) && from.port === CONTROL_PORT) return;
    const message = this.read(reader);
    if (message.type !== "map-register")
      this.drop("unsupported", datagram, `a ${message.type} sent to the group`);
    else this.onRegister(message, { from, local: to.ip, way: "group", source: from.ip }, this.inGroup(to.ip));
  }

  /** A control message on the data port. One for this node's own RLOC is a data probe (wire/data-probe.ts). */
  private onEncapsulated(header: DataHeader, packet: IpPacket, datagram: Datagram): void {
    const { reachability, requests } = this.parts;
    if (!reachability || !sameBytes(packet.destination, datagram.to.ip)) {
      this.onGroupData(packet, datagram);
      return;
    }
    const udp = readInnerUdp(packet);
    const request = udp.destinationPort === CONTROL_PORT ? this.read(udp.payload) : undefined;
    if (request?.type !== "map-request" || request.flags !== RequestFlag.probe) {
      this.drop("foreign-data", datagram, "a data packet for this node's RLOC that is not a probe");
      return;
    }
    requests.handle({ request, datagram, ecm: undefined, replyPort: udp.sourcePort });
    if (header.echoNonceRequest) reachability.reportsSilence(datagram.from.ip);
  }

  /**
   * RFC 9962 §4: a Map-Register to the group, encapsulated to this member. Its MAC stands in for the
   * inner checksum, which lispers.net leaves unfinished.
   */
  private onGroupData(packet: IpPacket, datagram: Datagram): void {
    const systems = this.inGroup(packet.destination);
    const udp = systems.length > 0 ? readInnerUdp(packet) : undefined;
    const message = udp?.destinationPort === CONTROL_PORT ? this.read(udp.payload) : undefined;
    if (!udp || message?.type !== "map-register") {
      this.drop("foreign-data", datagram, "a data packet that is not a Map-Register for this node's group");
      return;
    }
    const from = { ip: datagram.from.ip, port: udp.sourcePort };
    const another =
      isUnicast(packet.source) &&
      !sameBytes(packet.source, from.ip) &&
      !registersEverywhere(message.identity);
    const relayed = another && systems.some(({ decent }) => decent.push?.isMember(from.ip));
    const route = relayed
      ? ({ way: "relayed", source: packet.source } as const)
      : ({ way: "group", source: from.ip } as const);
    this.onRegister(message, { from, local: datagram.to.ip, ...route }, systems);
  }

  private drop(reason: DropReason, datagram: Datagram, detail: string): void {
    this.context.drops.count(reason, datagram.from, () => detail);
  }
}
