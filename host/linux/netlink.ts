/** Requests to the kernel over rtnetlink. */

import { getSystemErrorName } from "node:util";
import { concatBytes } from "@noble/hashes/utils.js";
import { errorCode } from "../errors.ts";
import { type Libc, SystemError } from "./libc.ts";
import { Domain, integers, Socket } from "./socket.ts";

export const Flag = { replace: 0x100, exclusive: 0x200, create: 0x400 } as const;

const REQUEST_AND_ACKNOWLEDGE = 1 | 4;
const ACKNOWLEDGEMENT = 2;
const HEADER_SIZE = 16;

export function attribute(type: number, ...parts: Uint8Array[]): Uint8Array {
  const value = concatBytes(...parts);
  return concatBytes(integers((type << 16) | (4 + value.length)), value, new Uint8Array(-value.length & 3));
}

/** The values of a run of attributes, by type. */
export function readAttributes(bytes: Uint8Array): Map<number, Uint8Array> {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const values = new Map<number, Uint8Array>();
  for (let at = 0; at + 4 <= bytes.length; ) {
    const size = Math.max(view.getUint16(at, true), 4);
    values.set(view.getUint16(at + 2, true), bytes.slice(at + 4, at + size));
    at += size + (-size & 3);
  }
  return values;
}

/** Returns the body of the kernel's first answer. Throws a `SystemError` where that is a refusal. */
export function request(libc: Libc, type: number, flags: number, ...body: Uint8Array[]): Uint8Array {
  const payload = concatBytes(...body);
  const size = HEADER_SIZE + payload.length;
  const { bytes, view, address } = libc.pin(4096);
  bytes.set(concatBytes(integers(size, ((REQUEST_AND_ACKNOWLEDGE | flags) << 16) | type, 1, 0), payload));
  const socket = new Socket(libc, Domain.netlink, { blocking: true });
  try {
    libc.check("netlink", libc.write(socket.descriptor, address, size));
    libc.check("netlink", libc.read(socket.descriptor, address, bytes.length));
  } finally {
    socket.close();
  }
  const error = view.getUint16(4, true) === ACKNOWLEDGEMENT ? view.getInt32(HEADER_SIZE, true) : 0;
  if (error < 0) throw new SystemError("netlink", getSystemErrorName(error));
  return bytes.subarray(HEADER_SIZE, view.getUint32(0, true));
}

/** Runs `change`, for which the error `code` means that things are already as wanted. */
export function unless(code: string, change: () => void): void {
  try {
    change();
  } catch (error) {
    if (errorCode(error) !== code) throw error;
  }
}
