import { closeSync, constants, openSync } from "node:fs";
import { setU16 } from "../../wire/bytes.ts";
import { complement } from "../../wire/checksum.ts";
import type { Ip } from "../../wire/ip.ts";
import type { Packet } from "../../wire/ip-header.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { DeviceOptions, Outbound, TunnelDevice } from "../tunnels.ts";
import type { DataSender } from "./data-sender.ts";
import { DeviceRouting } from "./device-routing.ts";
import type { Libc, Pinned } from "./libc.ts";
import { bringUp } from "./links.ts";
import { Coalescer, NEEDS_CHECKSUM, sumOf, tcpHeaderEnd, VNET_HEADER_SIZE, Vnet } from "./offload.ts";

const Ioctl = { setInterface: 0x400454ca, setOffload: 0x400454d0 } as const;
/** A TUN device with no packet-info header and a vnet header, which must not exist yet. */
const INTERFACE_FLAGS = 0x0001 | 0x1000 | 0x4000 | 0x8000;
/** Checksums, and TCP segmentation over IPv4 and IPv6. */
const OFFLOADS = 1 | 2 | 4;
const BUFFER_SIZE = VNET_HEADER_SIZE + 65_536 + 64;
const QUEUE_LENGTH = 1000;
const PACKETS_PER_TURN = 64;

const NEED_CAPABILITY = "run as root, or give the process CAP_NET_ADMIN";

function openError(error: unknown, device: string): Error {
  const remedies: Record<string, string> = {
    ENOENT: '/dev/net/tun is missing; run "modprobe tun", or give the container --device /dev/net/tun',
    ENODEV: 'this kernel has no TUN driver loaded; run "modprobe tun"',
    EACCES: `no permission to open /dev/net/tun; "chmod 666 /dev/net/tun" is the usual setting, and then ${NEED_CAPABILITY}`,
    EPERM: `no permission to make the device ${device}; ${NEED_CAPABILITY}`,
    EBUSY: `a device called ${device} exists already; name another`,
  };
  return new Error(
    remedies[errorCode(error) ?? ""] ?? `cannot make the device ${device}: ${errorMessage(error)}`,
  );
}

/** A device that lasts as long as its descriptor, so its routes go with the process however that ends. */
export class TunDevice implements TunnelDevice {
  readonly routing: DeviceRouting;
  private readonly descriptor: number;
  private readonly input: Pinned;
  private readonly coalescer: Coalescer;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly libc: Libc,
    private readonly sender: DataSender,
    private readonly options: DeviceOptions,
    onWriteError: (cause: string) => void,
  ) {
    try {
      this.descriptor = openSync("/dev/net/tun", constants.O_RDWR | constants.O_NONBLOCK);
    } catch (error) {
      throw openError(error, options.device);
    }
    try {
      this.create();
      bringUp(libc, libc.interfaceIndex(options.device), options.mtu, QUEUE_LENGTH);
      this.routing = new DeviceRouting(libc, options.device, options.table);
      this.routing.change(options);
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
    const { nativeInterface } = this.options;
    return nativeInterface
      ? this.sender.sendRaw(packet, destination, nativeInterface)
      : "the tunnel has no native-interface";
  }

  close(): void {
    this.stopReading();
    closeSync(this.descriptor);
  }

  private stopReading(): void {
    this.unwatch?.();
    this.unwatch = undefined;
  }

  private create(): void {
    const { libc, descriptor } = this;
    const request = libc.pin(40);
    request.bytes.set(Buffer.from(this.options.device));
    request.view.setUint16(16, INTERFACE_FLAGS, true);
    try {
      libc.check("ioctl", libc.ioctl(descriptor, Ioctl.setInterface, request.address));
    } catch (error) {
      throw openError(error, this.options.device);
    }
    // Where the kernel refuses, it hands over ordinary packets.
    libc.ioctl(descriptor, Ioctl.setOffload, OFFLOADS);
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
