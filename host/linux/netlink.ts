/** Requests to the kernel over netlink. */

import { getSystemErrorName } from "node:util";
import { concatBytes } from "@noble/hashes/utils.js";
import { errorCode } from "../errors.ts";
import { type Libc, type Pinned, SystemError } from "./libc.ts";
import { Domain, integers, SOCKET, Socket } from "./socket.ts";

export const Flag = { replace: 0x100, exclusive: 0x200, create: 0x400 } as const;

export const Protocol = { route: 0, netfilter: 12 } as const;

const [REQUEST, ACKNOWLEDGE, DUMP] = [1, 4, 0x300];
const INTERRUPTED = 0x10;
const DUMP_TRIES = 5;
const Type = { error: 2, done: 3 } as const;
const HEADER_SIZE = 16;
/** The kernel fills at most 32 kB for one read, unless a single message is larger. */
const BUFFER_SIZE = 65_536;
/** NETLINK_GET_STRICT_CHK, with which the kernel applies the filters of a dump. */
const STRICT_CHECK = [270, 12] as const;
const ATTRIBUTE_TYPE = 0x3fff;

export interface NetlinkMessage {
  readonly type: number;
  readonly flags: number;
  /** The socket whose request caused it, or 0 for the kernel itself. */
  readonly port: number;
  /** Valid only until the next call to the kernel. */
  readonly body: Uint8Array;
}

/** The sockets that this process keeps for its requests, and their buffer. */
const own = {
  sockets: new Map<number, Socket>(),
  buffer: undefined as Pinned | undefined,
  port: -1,
  interrupted: false,
};

/** Whether the message tells of a change that this process has made. */
export function isOwnChange({ port }: NetlinkMessage): boolean {
  return port === own.port;
}

/** A 32-bit value in the machine's byte order; 0 if it is absent. */
export function integerOf(bytes: Uint8Array | undefined, offset = 0): number {
  return bytes ? new DataView(bytes.buffer, bytes.byteOffset, bytes.length).getUint32(offset, true) : 0;
}

export function textOf(bytes: Uint8Array | undefined): string {
  return Buffer.from(bytes ?? [])
    .toString()
    .replace(/\0.*/s, "");
}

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
    values.set(view.getUint16(at + 2, true) & ATTRIBUTE_TYPE, bytes.slice(at + 4, at + size));
    at += size + (-size & 3);
  }
  return values;
}

/** The messages of one read. Throws a `SystemError` if it fails, as with EAGAIN when there are none. */
function readMessages(libc: Libc, socket: Socket): NetlinkMessage[] {
  own.buffer ??= libc.pin(BUFFER_SIZE);
  const { bytes, view, address } = own.buffer;
  const end = libc.check("netlink", libc.read(socket.descriptor, address, bytes.length));
  const messages: NetlinkMessage[] = [];
  for (let at = 0; at + HEADER_SIZE <= end; ) {
    const size = Math.max(view.getUint32(at, true), HEADER_SIZE);
    const body = bytes.subarray(at + HEADER_SIZE, Math.min(at + size, end));
    messages.push({
      type: view.getUint16(at + 4, true),
      flags: view.getUint16(at + 6, true),
      port: view.getUint32(at + 12, true),
      body,
    });
    at += size + (-size & 3);
  }
  return messages;
}

const READS_PER_TURN = 256;
const EVENT_BUFFER = 4 << 20;

/** A socket on which the kernel tells of changes. `groups` are RTNLGRP numbers. */
export class Subscription {
  private readonly socket: Socket;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly libc: Libc,
    groups: readonly number[],
  ) {
    this.socket = new Socket(libc, Domain.netlink);
    const address = integers(
      Domain.netlink,
      0,
      groups.reduce((mask, group) => mask | (1 << (group - 1)), 0),
    );
    this.socket.trySet(SOCKET.forcedReceiveBuffer, EVENT_BUFFER);
    if (libc.bind(this.socket.descriptor, address, address.length) === 0) return;
    const error = new SystemError("bind", libc.errno());
    this.socket.close();
    throw error;
  }

  /** `overflowed` is called when messages have been lost, so that anything may have changed. */
  watch(receive: (message: NetlinkMessage) => void, overflowed: () => void): void {
    this.unwatch = this.libc.watch(this.socket.descriptor, () => {
      for (let turn = 0; turn < READS_PER_TURN; turn++) {
        const messages = this.read();
        if (messages === "EAGAIN") return;
        if (typeof messages === "string") return overflowed();
        for (const message of messages) receive(message);
      }
    });
  }

  close(): void {
    this.unwatch?.();
    this.socket.close();
  }

  /** The bodies are copied, since whoever receives them may call the kernel. */
  private read(): NetlinkMessage[] | string {
    try {
      return readMessages(this.libc, this.socket).map((message) => ({
        ...message,
        body: message.body.slice(),
      }));
    } catch (error) {
      return errorCode(error) ?? "";
    }
  }
}

/** Sends a request, and gives the answers up to the last. Throws a `SystemError` where that is a refusal. */
function* exchange(
  libc: Libc,
  socket: Socket,
  type: number,
  flags: number,
  payload: Uint8Array,
): Generator<NetlinkMessage> {
  own.buffer ??= libc.pin(BUFFER_SIZE);
  const size = HEADER_SIZE + payload.length;
  own.buffer.bytes.set(concatBytes(integers(size, ((REQUEST | flags) << 16) | type, 1, 0), payload));
  libc.check("netlink", libc.write(socket.descriptor, own.buffer.address, size));
  for (;;) {
    for (const message of readMessages(libc, socket)) {
      if (socket === own.sockets.get(Protocol.route)) own.port = message.port;
      if (message.flags & INTERRUPTED && flags === DUMP) own.interrupted = true;
      if (message.type !== Type.error && message.type !== Type.done) {
        yield message;
        continue;
      }
      const error = integerOf(message.body) | 0;
      if (error < 0) throw new SystemError("netlink", getSystemErrorName(error));
      return;
    }
  }
}

/** Returns the body of the kernel's answer, if it has one. Throws a `SystemError` where the kernel refuses. */
export function requestOf(
  libc: Libc,
  protocol: number,
  type: number,
  flags: number,
  body: Uint8Array,
): Uint8Array {
  const socket = own.sockets.get(protocol) ?? new Socket(libc, Domain.netlink, { blocking: true, protocol });
  own.sockets.set(protocol, socket);
  let answer = new Uint8Array();
  for (const message of exchange(libc, socket, type, ACKNOWLEDGE | flags, body))
    answer = message.body.slice();
  return answer;
}

/** `requestOf` for links, addresses, routes and rules. */
export function request(libc: Libc, type: number, flags: number, ...body: Uint8Array[]): Uint8Array {
  return requestOf(libc, Protocol.route, type, flags, concatBytes(...body));
}

/**
 * The bodies of a list of links, addresses, routes or rules. The caller may stop early, but must not call the
 * kernel in between. A kernel before 4.20 ignores the filters in `body`.
 */
export function* dump(libc: Libc, type: number, ...body: Uint8Array[]): Generator<Uint8Array> {
  const socket = new Socket(libc, Domain.netlink, { blocking: true });
  try {
    socket.trySet(STRICT_CHECK, 1);
    for (const message of exchange(libc, socket, type, DUMP, concatBytes(...body))) yield message.body;
  } finally {
    socket.close();
  }
}

/** Repeats `read` if one of its dumps was interrupted by a change, since that dump may lack an item. */
export function consistently<T>(read: () => T): T {
  for (let tries = 1; ; tries++) {
    own.interrupted = false;
    const result = read();
    if (!own.interrupted || tries === DUMP_TRIES) return result;
  }
}

/** Runs `change`, for which the error `code` means that things are already as wanted. */
export function unless(code: string, change: () => void): void {
  try {
    change();
  } catch (error) {
    if (errorCode(error) !== code) throw error;
  }
}
