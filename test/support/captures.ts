// Capture files in memory.
import { fragmentIpv4 } from "../../wire/ip-header.ts";
import { headerOf } from "./sim-tunnels.ts";

const RAW_IP = 101;

/** A section with one interface that counts nanoseconds. Frames alternate between enhanced and simple blocks. */
export function pcapng(frames, littleEndian = true, interfaces = 1) {
  const numbers = (Type, swap, values) => {
    const bytes = Buffer.from(Type.from(values).buffer);
    return littleEndian ? bytes : bytes[swap]();
  };
  const words = (...values) => numbers(Uint32Array, "swap32", values);
  const halves = (...values) => numbers(Uint16Array, "swap16", values);
  const block = (type, ...parts) => {
    const body = Buffer.concat(parts);
    const size = 12 + ((body.length + 3) & ~3);
    return Buffer.concat([words(type, size), body, Buffer.alloc(size - 12 - body.length), words(size)]);
  };
  const link = block(1, halves(RAW_IP, 0), words(0), halves(9, 1), Buffer.of(9, 0, 0, 0), words(0));
  return Buffer.concat([
    block(0x0a0d0d0a, words(0x1a2b3c4d), halves(1, 0), words(-1, -1)),
    ...Array(interfaces).fill(link),
    ...frames.map((frame, n) =>
      n % 2
        ? block(3, words(frame.length), frame)
        : block(6, words(0, 0, n, frame.length, frame.length), frame),
    ),
  ]);
}

/** Reads `bytes` as a file, at most `piece` of them at a time. */
export function sourceOf(bytes, piece = bytes.length) {
  let position = 0;
  return (into, offset) => {
    const part = bytes.subarray(position, position + Math.min(piece, into.length - offset));
    into.set(part, offset);
    position += part.length;
    return part.length;
  };
}

export const fragmentsOf = (buffer, mtu) =>
  fragmentIpv4({ buffer, start: 0, end: buffer.length }, headerOf(buffer), mtu);
