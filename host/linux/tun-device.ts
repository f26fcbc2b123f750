import { closeSync } from "node:fs";
import { setU16 } from "../../wire/bytes.ts";
import { complement } from "../../wire/checksum.ts";
import type { Ip } from "../../wire/ip.ts";
import type { Packet } from "../../wire/ip-header.ts";
import type { Outbound } from "../../wire/segment.ts";
import { sumOf, tcpHeaderEnd } from "../../wire/segment.ts";
import type { DeviceOptions, TunnelDevice } from "../tunnels.ts";
import { DeviceRouting } from "./device-routing.ts";
import type { Libc, Pinned } from "./libc.ts";
import { bringUp } from "./links.ts";
import { NativeDevice } from "./native-device.ts";
import { Coalescer, NEEDS_CHECKSUM, VNET_HEADER_SIZE, Vnet } from "./offload.ts";
import { openTun } from "./tun-open.ts";

const SET_OFFLOAD = 0x400454d0;
const WITH_VNET_HEADER = 0x4000;
/** Checksums, and TCP segmentation over IPv4 and IPv6. */
const OFFLOADS = 1 | 2 | 4;
const BUFFER_SIZE = VNET_HEADER_SIZE + 65_536 + 64;
const QUEUE_LENGTH = 1000;
const PACKETS_PER_TURN = 64;

/**
 * A TUN device. The kernel removes it and its routes when its descriptor is closed, so nothing is left behind
 * however the process ends.
 */
export class TunDevice implements TunnelDevice {
  readonly routing: DeviceRouting;
  private readonly descriptor: number;
  private readonly input: Pinned;
  private readonly coalescer: Coalescer;
  private readonly native: NativeDevice | undefined;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly libc: Libc,
    options: DeviceOptions,
    onWriteError: (cause: string) => void,
  ) {
    this.descriptor = openTun(libc, options.device, WITH_VNET_HEADER);
    // If the kernel refuses offload, it hands over ordinary packets, so the result is not checked.
    libc.ioctl(this.descriptor, SET_OFFLOAD, OFFLOADS);
    try {
      bringUp(libc, libc.interfaceIndex(options.device), options.mtu, QUEUE_LENGTH);
      this.routing = new DeviceRouting(libc, options.device, options.table);
      this.routing.change(options);
      if (options.nativeInterface)
        this.native = new NativeDevice(libc, options.device, options.nativeInterface);
    } catch (error) {
      closeSync(this.descriptor);
      throw error;
    }
    this.input = libc.pin(BUFFER_SIZE);
    const output = libc.pin(BUFFER_SIZE);
    this.coalescer = new Coalescer(output, (size) => {
      if (libc.write(this.descriptor, output.address, size) < 0)
        onWriteError(`${options.device}: ${libc.errno()}`);
    });
  }

  onPacket(receive: (packet: Outbound) => void): void {
    this.unwatch = this.libc.watch(this.descriptor, () => {
      for (let turn = 0; turn < PACKETS_PER_TURN; turn++) {
        const size = this.libc.read(this.descriptor, this.input.address, BUFFER_SIZE);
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
    return this.native ? this.native.send(packet, destination) : "the tunnel has no native-interface";
  }

  close(): void {
    this.stopReading();
    this.native?.close();
    closeSync(this.descriptor);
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
