import { closeSync, constants, openSync } from "node:fs";
import { errorCode, errorMessage } from "../errors.ts";
import type { Libc } from "./libc.ts";

const SET_INTERFACE = 0x400454ca;
/** A TUN device with no packet-info header, which must not exist yet. */
const INTERFACE_FLAGS = 0x0001 | 0x1000 | 0x8000;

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

/** Creates a TUN device and returns its descriptor. The device exists until that is closed. */
export function openTun(libc: Libc, device: string, flags = 0): number {
  const request = libc.pin(40);
  request.bytes.set(Buffer.from(device));
  request.view.setUint16(16, INTERFACE_FLAGS | flags, true);
  let descriptor: number | undefined;
  try {
    descriptor = openSync("/dev/net/tun", constants.O_RDWR | constants.O_NONBLOCK);
    libc.check("ioctl", libc.ioctl(descriptor, SET_INTERFACE, request.address));
    return descriptor;
  } catch (error) {
    if (descriptor !== undefined) closeSync(descriptor);
    throw openError(error, device);
  }
}
