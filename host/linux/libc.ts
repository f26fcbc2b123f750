/** The system calls that Node lacks, through koffi, so that installing needs no compiler. */
import { createRequire } from "node:module";
import { getSystemErrorName } from "node:util";
import { errorMessage } from "../errors.ts";

/** The structure layouts and the constants in this folder are correct for these architectures. */
const ARCHITECTURES = ["x64", "arm64", "riscv64"];

type Koffi = typeof import("koffi");
type Bytes = Uint8Array | null;

/** Memory that does not move, with its address, for structures that point to each other. */
export interface Pinned {
  readonly bytes: Uint8Array;
  readonly view: DataView;
  readonly address: number;
}

export class SystemError extends Error {
  constructor(
    call: string,
    readonly code: string,
  ) {
    super(`${call} failed: ${code}`);
  }
}

function bindLibc(koffi: Koffi) {
  const library = koffi.load(null);
  const call = <Arguments extends unknown[]>(declaration: string): ((...values: Arguments) => number) =>
    library.func(declaration);
  const errno = (): string => getSystemErrorName(-koffi.errno());
  return {
    socket: call<[number, number, number]>("int socket(int, int, int)"),
    bind: call<[number, Bytes, number]>("int bind(int, const void *, unsigned int)"),
    connect: call<[number, Bytes, number]>("int connect(int, const void *, unsigned int)"),
    setsockopt: call<[number, number, number, Bytes, number]>(
      "int setsockopt(int, int, int, const void *, unsigned int)",
    ),
    getsockopt: call<[number, number, number, Int32Array, Uint32Array]>(
      "int getsockopt(int, int, int, void *, void *)",
    ),
    recvmmsg: call<[number, number, number, number, null]>(
      "int recvmmsg(int, uintptr_t, unsigned int, int, void *)",
    ),
    sendmmsg: call<[number, number, number, number]>("int sendmmsg(int, uintptr_t, unsigned int, int)"),
    read: call<[number, number, number]>("long read(int, uintptr_t, size_t)"),
    write: call<[number, number, number]>("long write(int, uintptr_t, size_t)"),
    ioctl: call<[number, number, number]>("int ioctl(int, unsigned long, uintptr_t)"),
    close: call<[number]>("int close(int)"),
    interfaceIndex: call<[string]>("unsigned int if_nametoindex(const char *)"),
    /** Why the last call failed, such as EAGAIN. */
    errno,

    /** Returns `result`, or throws where it means failure. */
    check(name: string, result: number): number {
      if (result < 0) throw new SystemError(name, errno());
      return result;
    },

    pin(size: number): Pinned {
      const bytes = new Uint8Array(new ArrayBuffer(size));
      return { bytes, view: new DataView(bytes.buffer), address: Number(koffi.address(bytes)) };
    },

    /** Calls `onReadable` whenever there is input or an error. Returns a function that stops watching. */
    watch(descriptor: number, onReadable: () => void): () => void {
      // `poll` is undocumented, and passes a status first, whatever its types say.
      const ready = (status: unknown): void => {
        // libuv stops watching a descriptor that has had an error.
        if (typeof status === "number" && status < 0) handle.start({ readable: true }, ready);
        onReadable();
      };
      const handle = koffi.node.poll(descriptor, { readable: true }, ready);
      return () => handle.close();
    },
  };
}

export type Libc = ReturnType<typeof bindLibc>;

let loaded: Libc | string | undefined;

/** The system calls, or why there are none. */
export function loadLibc(): Libc | string {
  if (process.platform !== "linux" || !ARCHITECTURES.includes(process.arch))
    return "this is not 64-bit Linux";
  try {
    loaded ??= bindLibc(createRequire(import.meta.url)("koffi"));
  } catch (error) {
    loaded = `the optional package koffi did not load (${errorMessage(error).split("\n")[0]}); install again without --omit=optional`;
  }
  return loaded;
}

/** Writes a pointer. Addresses fit in 53 bits. */
export function setPointer(view: DataView, offset: number, address: number): void {
  view.setUint32(offset, address >>> 0, true);
  view.setUint32(offset + 4, Math.floor(address / 2 ** 32), true);
}
