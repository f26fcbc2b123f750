// Tunnel devices for simulated nodes, and packets to put through them.

import { carriesControl } from "../../wire/data-header.ts";
import { covers, eidKey, ipEid } from "../../wire/eid.ts";
import { isMulticast, parseIp } from "../../wire/ip.ts";
import { fixIpv4Checksum, readIpHeader } from "../../wire/ip-header.ts";
import { writeUdp } from "../../wire/udp.ts";
import { encode } from "./peer.ts";

/** A UDP packet. An IPv4 one may be fragmented unless `df` is set. */
export function udpPacket(source, destination, { port = 9, size = 8, tos = 0, df = false } = {}) {
  const ends = [
    { ip: parseIp(source), port },
    { ip: parseIp(destination), port: 9 },
  ];
  const bytes = encode((writer) => writeUdp(writer, ...ends, () => writer.zeros(size)));
  if (bytes[0] === 0x45) {
    bytes.set([tos], 1);
    bytes.set([df ? 0x40 : 0], 6);
    fixIpv4Checksum(bytes, 0);
  } else bytes.set([0x60 | (tos >> 4), tos << 4]);
  return bytes;
}

export const headerOf = (buffer) => readIpHeader({ buffer, start: 0, end: buffer.length });

/** Whether a packet of the trace carries a host's packet, and not a probe or a Map-Register. */
export const isData = ({ to, bytes }) =>
  to.port === 4341 && !carriesControl({ buffer: bytes, start: 0, end: bytes.length });

/** What the kernel leads past the device, where the sites are in 10.0.0.0/8. */
class SimBypass {
  overlay;
  destination = new Map();
  source = new Map();

  limitTo(prefixes) {
    this.overlay = prefixes;
  }

  add(kind, prefix) {
    this[kind].set(eidKey(prefix), prefix);
  }

  remove(kind, prefix) {
    this[kind].delete(eidKey(prefix));
  }

  takes({ source, destination }) {
    const has = (prefixes, ip) => [...prefixes].some((prefix) => covers(prefix, ipEid(0, ip)));
    const isOutside = this.overlay && !has(this.overlay, destination) && !isMulticast(destination);
    return (
      isOutside ||
      has(this.destination.values(), destination) ||
      (has(this.source.values(), source) && destination[0] !== 10)
    );
  }
}

/** One for all nodes, since nothing stays in it. */
const OUTBOX = new Uint8Array(2 * 65_536);

export class SimTunnels {
  outbox = { bytes: OUTBOX, view: new DataView(OUTBOX.buffer) };
  /** What the kernel was handed, and what left unencapsulated. */
  delivered = [];
  native = [];
  mtu = 1500;
  /** By device, what `reroute` last gave it. While `rerouteFailure` is set, that throws it instead. */
  routing = new Map();
  rerouteFailure;
  #receivers = new Map();

  /** `carries` says whether an RLOC's link works. With `bypass`, what that takes is `native` without reaching the node. */
  constructor(sim, carries = (_ip) => true, bypass = false) {
    Object.assign(this, { sim, carries, bypass: bypass ? new SimBypass() : undefined });
  }

  /** A host's packet, as the kernel would route it into the device. `offload` makes it stand for several. */
  inject(bytes, device = "lisp0", offload = {}) {
    const buffer = bytes.slice();
    const size = buffer.length;
    if (this.bypass?.takes(headerOf(buffer))) {
      this.native.push(buffer);
      return;
    }
    this.#receivers.get(device)({
      buffer,
      start: 0,
      end: size,
      segmentSize: 0,
      transportOffset: 0,
      count: 1,
      largest: size,
      ...offload,
    });
    buffer.fill(0xee);
  }

  device(name) {
    return {
      bypass: this.bypass,
      onPacket: (receive) => this.#receivers.set(name, receive),
      deliver: ({ buffer, start, end }) => this.delivered.push(buffer.slice(start, end)),
      flush: () => undefined,
      forwardNatively: ({ buffer, start, end }) => void this.native.push(buffer.slice(start, end)),
    };
  }

  reroute(name, { routes, ownPrefixes }) {
    if (this.rerouteFailure) throw new Error(this.rerouteFailure);
    this.routing.set(name, { routes, ownPrefixes });
  }

  send({ from, to, flow, ttl, tos, mayFragment }, size, end) {
    for (let start = 0; start < end && this.carries(from); start += size) {
      const bytes = this.outbox.bytes.slice(start, Math.min(start + size, end));
      this.sim.send({ ip: from, port: 49_152 + (flow % 64) }, { ip: to, port: 4341 }, bytes, {
        ttl,
        tos,
        mayFragment,
      });
    }
  }

  pathMtu() {
    return this.mtu;
  }
}
