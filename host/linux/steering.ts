import { Type } from "../../wire/header.ts";
import { type Libc, type Pinned, setPointer } from "./libc.ts";

/** Classic BPF: operation, jump if true, jump if false, operand. */
const PROGRAM = [
  [0x30, 0, 0, 0], // load the first byte of the UDP payload
  [0x74, 0, 0, 4], // shift it down to the message type
  [0x15, 2, 0, Type.ecm],
  [0x15, 1, 0, Type.mapRequest],
  [0x06, 0, 0, 0], // everything else goes to the first socket
  [0x06, 0, 0, 1], // and lookups to the second
] as const;

const HEAD_SIZE = 16;

/**
 * A `struct sock_fprog` for a BPF program that divides a port's datagrams between two sockets. Lookups get a
 * socket of their own, so a flood of them fills only that queue, and the kernel drops no Map-Registers.
 */
export function steeringProgram(libc: Libc): Uint8Array {
  const { view, bytes, address }: Pinned = libc.pin(HEAD_SIZE + PROGRAM.length * 8);
  view.setUint16(0, PROGRAM.length, true);
  setPointer(view, 8, address + HEAD_SIZE);
  for (const [index, [operation, ifTrue, ifFalse, operand]] of PROGRAM.entries()) {
    bytes.set([operation, 0, ifTrue, ifFalse, operand], HEAD_SIZE + index * 8);
  }
  return bytes.subarray(0, HEAD_SIZE);
}
