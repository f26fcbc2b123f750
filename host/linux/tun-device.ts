import { closeSync, readFileSync } from "node:fs";
import { setU16 } from "../../wire/bytes.ts";
import { complement } from "../../wire/checksum.ts";
import type { Ip } from "../../wire/ip.ts";
import type { Packet } from "../../wire/ip-header.ts";
import type { Outbound } from "../../wire/segment.ts";
import { sumOf, tcpHeaderEnd } from "../../wire/segment.ts";
import type { Bypass, DeviceOptions, Routing, TunnelDevice } from "../tunnels.ts";
import { forgetConnection } from "./conntrack.ts";
import { DeviceRouting } from "./device-routing.ts";
import type { Libc, Pinned } from "./libc.ts";
import type { LinuxLink } from "./links.ts";
import { bringUp, loosenFilter, setGroup } from "./links.ts";
import { KernelMappedRoutes } from "./mapped-routes.ts";
import { NativeDevice } from "./native-device.ts";
import { Coalescer, NEEDS_CHECKSUM, VNET_HEADER_SIZE, Vnet } from "./offload.ts";
import { numberFor } from "./own-tables.ts";
import type { KernelRoute } from "./routes.ts";
import { MAIN_TABLE } from "./routes.ts";
import { openTun } from "./tun-open.ts";

const SET_OFFLOAD = 0x400454d0;
const WITH_VNET_HEADER = 0x4000;
/** Checksums, and TCP segmentation over IPv4 and IPv6. */
const OFFLOADS = 1 | 2 | 4;
const BUFFER_SIZE = VNET_HEADER_SIZE + 65_536 + 64;
const QUEUE_LENGTH = 1000;
const PACKETS_PER_TURN = 64;

/** Higher than the metric of any route that people or their programs add. */
const FIRST_STRICT_METRIC = 0xf000_0000;

export interface TunParts {
  readonly libc: Libc;
  readonly links: readonly LinuxLink[];
  /** What tells this node from others on the machine. */
  readonly owner: string;
  /** With the interface group in which the bypass expects the device. */
  readonly bypass: { readonly kernel: Bypass; readonly group: number } | undefined;
  /** The interface for a natively forwarded packet. Absent if the tunnel forwards none. */
  readonly uplinkFor: ((destination: Ip) => string | undefined) | undefined;
  readonly onWriteError: (cause: string) => void;
}

function hasStrictFilter(device: string): boolean {
  const modeOf = (name: string): number =>
    Number(readFileSync(`/proc/sys/net/ipv4/conf/${name}/rp_filter`, "utf8"));
  return Math.max(modeOf("all"), modeOf(device)) === 1;
}

/**
 * A TUN device. The kernel removes it and its routes when its descriptor is closed, however the process ends.
 */
export class TunDevice implements TunnelDevice {
  routing: DeviceRouting;
  readonly bypass: Bypass | undefined;
  readonly exported: KernelMappedRoutes | undefined;
  readonly hostRoutes: KernelMappedRoutes;

  private readonly libc: Libc;
  private descriptor: number | undefined;
  private readonly input: Pinned;
  private readonly coalescer: Coalescer;
  private readonly native: NativeDevice | undefined;
  private receive: ((packet: Outbound) => void) | undefined;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly options: DeviceOptions,
    private readonly parts: TunParts,
  ) {
    const { libc, links, uplinkFor, onWriteError } = parts;
    this.libc = libc;
    this.bypass = parts.bypass?.kernel;
    const mapped = (table: number): KernelMappedRoutes =>
      new KernelMappedRoutes(libc, table, () => this.routing.place.index);
    this.exported = options.exportTable ? mapped(options.exportTable) : undefined;
    this.hostRoutes = mapped(options.table ?? MAIN_TABLE);
    try {
      this.routing = this.open(options);
      this.configure(undefined);
      this.native = uplinkFor && new NativeDevice(libc, options.device, uplinkFor);
      this.routing.change(options, links);
    } catch (error) {
      this.close();
      throw error;
    }
    this.input = libc.pin(BUFFER_SIZE);
    const output = libc.pin(BUFFER_SIZE);
    this.coalescer = new Coalescer(output, (size) => {
      if (libc.write(this.descriptor ?? -1, output.address, size) < 0)
        onWriteError(`${options.device}: ${libc.errno()}`);
    });
  }

  /** Makes the device again if it has been deleted, and gives it back its settings. Throws where it cannot. */
  restore(links: readonly LinuxLink[]): void {
    const link = links.find(({ index }) => index === this.routing.place.index);
    if (!link) {
      this.closeDescriptor();
      this.routing = this.open(this.routing.routing);
      if (this.receive) this.onPacket(this.receive);
    }
    this.configure(link);
    this.native?.restore(links);
  }

  /** Someone else has removed this route, or without one, may have removed any. */
  onRemoval(route?: KernelRoute): void {
    this.exported?.onRemoval(route);
    this.hostRoutes.onRemoval(route);
  }

  onPacket(receive: (packet: Outbound) => void): void {
    const { descriptor } = this;
    this.receive = receive;
    if (descriptor === undefined) return;
    this.unwatch = this.libc.watch(descriptor, () => {
      for (let turn = 0; turn < PACKETS_PER_TURN && this.descriptor === descriptor; turn++) {
        const size = this.libc.read(descriptor, this.input.address, BUFFER_SIZE);
        if (size > VNET_HEADER_SIZE) receive(this.unwrap(size));
        else {
          // Someone has deleted the device.
          if (size < 0 && this.libc.errno() !== "EAGAIN") this.stopReading();
          return;
        }
      }
    });
  }

  deliver(packet: Packet): void {
    this.coalescer.add(packet);
  }

  /** Writes what `deliver` has held back. */
  flush(): void {
    this.coalescer.flush();
  }

  forwardNatively(packet: Outbound, destination: Ip): string | undefined {
    if (!this.native) return "the tunnel has no native-interface";
    if (this.bypass) forgetConnection(this.libc, packet);
    return this.native.send(packet, destination);
  }

  close(): void {
    this.native?.close();
    this.closeDescriptor();
  }

  private open(routing: Routing): DeviceRouting {
    const { libc } = this;
    const { device, table = MAIN_TABLE } = this.options;
    this.descriptor = openTun(libc, device, WITH_VNET_HEADER);
    // If the kernel refuses offload, it hands over ordinary packets, so the result is not checked.
    libc.ioctl(this.descriptor, SET_OFFLOAD, OFFLOADS);
    const strictMetric = FIRST_STRICT_METRIC + 2 * numberFor(`${this.parts.owner} ${device}`);
    return new DeviceRouting(libc, { index: libc.interfaceIndex(device), table, strictMetric }, routing);
  }

  /** Sets what differs from `link`, which is the device as the kernel has it now. */
  private configure(link: LinuxLink | undefined): void {
    const {
      libc,
      parts: { bypass },
      routing: { place, routing },
    } = this;
    if (!link?.isUp || link.mtu !== routing.mtu) bringUp(libc, place.index, routing.mtu, QUEUE_LENGTH);
    if (!bypass) return;
    if (link?.group !== bypass.group) setGroup(libc, place.index, bypass.group);
    // A PITR sends packets here whose replies pass the tunnel by, and a strict filter would drop those packets.
    if (hasStrictFilter(link?.name ?? this.options.device)) loosenFilter(libc, place.index);
  }

  private closeDescriptor(): void {
    this.stopReading();
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }

  private stopReading(): void {
    this.unwatch?.();
    this.unwatch = undefined;
  }

  private unwrap(end: number): Outbound {
    const { bytes: buffer, view } = this.input;
    const start = VNET_HEADER_SIZE;
    const transportOffset = view.getUint16(Vnet.checksumStart, true);
    const segmentSize = buffer[Vnet.gsoType] === 0 ? 0 : view.getUint16(Vnet.segmentSize, true);
    if (segmentSize > 0) {
      const payload = tcpHeaderEnd(buffer, start + transportOffset);
      const largest = Math.min(payload + segmentSize, end) - start;
      return {
        buffer,
        start,
        end,
        segmentSize,
        transportOffset,
        count: Math.ceil((end - payload) / segmentSize),
        largest,
      };
    }
    if ((buffer[Vnet.flags] ?? 0) & NEEDS_CHECKSUM) {
      const field = start + transportOffset + view.getUint16(Vnet.checksumOffset, true);
      setU16(buffer, field, complement(sumOf(view, start + transportOffset, end)) || 0xffff);
    }
    return { buffer, start, end, segmentSize, transportOffset, count: 1, largest: end - start };
  }
}
