/**
 * Tells systemd that the node has started, is alive or is stopping (sd_notify(3)). Each notification is a datagram
 * of `NAME=value` lines to the Unix socket that NOTIFY_SOCKET names.
 *
 * Node.js has no Unix datagram sockets, so the datagram goes through libc. Without koffi, systemd's own program
 * `systemd-notify` sends it. That is only the fallback, because starting a process holds up the event loop.
 */
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { errorMessage } from "../errors.ts";
import type { Log } from "../host.ts";
import { type Libc, loadLibc } from "./libc.ts";
import { Socket } from "./socket.ts";

const AF_UNIX = 1;
/** Where `sun_path` starts in a `sockaddr_un`. */
const PATH_OFFSET = 2;
const RETRY_INTERVAL = 1000;
const PROGRAM_TIMEOUT = 5000;
/** Node.js takes a longer interval for one millisecond. */
const LONGEST_INTERVAL = 2 ** 31 - 1;

/** A `sockaddr_un`. A leading "@" stands for the zero byte that begins an abstract name. */
function unixAddress(name: string): Uint8Array {
  const path = Buffer.from(name.replace(/^@/, "\0"));
  const address = new Uint8Array(PATH_OFFSET + path.length);
  address[0] = AF_UNIX;
  address.set(path, PATH_OFFSET);
  return address;
}

/** Uses a new socket each time, since systemd may have bound the name anew. */
function sendDatagram(libc: Libc, socketName: string, lines: readonly string[]): void {
  const address = unixAddress(socketName);
  const text = Buffer.from(lines.join("\n"));
  const message = libc.pin(text.length);
  const socket = new Socket(libc, AF_UNIX);
  try {
    libc.check("connect", libc.connect(socket.descriptor, address, address.length));
    message.bytes.set(text);
    libc.check("write", libc.write(socket.descriptor, message.address, message.bytes.length));
  } finally {
    socket.close();
  }
}

/** Half of the watchdog's time in milliseconds, or undefined if no watchdog watches this process. */
function watchdogInterval({ WATCHDOG_USEC, WATCHDOG_PID }: NodeJS.ProcessEnv): number | undefined {
  if (WATCHDOG_PID && Number(WATCHDOG_PID) !== process.pid) return undefined;
  const microseconds = Number(WATCHDOG_USEC);
  return microseconds > 0 ? Math.min(microseconds / 2000, LONGEST_INTERVAL) : undefined;
}

/** Does nothing unless NOTIFY_SOCKET is set. Its timers do not keep the process alive. */
export class ServiceNotifier {
  /** The variables that have yet to be sent, each with its latest value. */
  private pending: Record<string, string> = {};
  private sending = false;
  private failing = false;
  private stopped = false;
  private watchdog: NodeJS.Timeout | undefined;

  constructor(
    private readonly environment: NodeJS.ProcessEnv,
    private readonly log: Log,
  ) {}

  /** Ends the service's start. The watchdog is fed from the event loop, so it notices a loop that hangs. */
  ready(status: string): void {
    this.notify({ READY: "1", STATUS: status });
    const interval = watchdogInterval(this.environment);
    if (interval) this.watchdog = setInterval(() => this.notify({ WATCHDOG: "1" }), interval).unref();
  }

  /** Sets the line that `systemctl status` shows. */
  status(status: string): void {
    this.notify({ STATUS: status });
  }

  /** The last notification. From here on, systemd's time limit for stopping takes the watchdog's place. */
  stopping(status: string): void {
    clearInterval(this.watchdog);
    this.notify({ STOPPING: "1", STATUS: status });
    this.stopped = true;
  }

  private notify(variables: Record<string, string>): void {
    if (this.stopped) return;
    Object.assign(this.pending, variables);
    void this.flush();
  }

  /** Sends one notification at a time, to keep their order. A failed one is sent again, as READY must arrive. */
  private async flush(): Promise<void> {
    const socketName = this.environment.NOTIFY_SOCKET;
    const variables = this.pending;
    const lines = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
    if (!socketName || this.sending || lines.length === 0) return;
    this.pending = {};
    this.sending = true;
    const sendNext = (): void => {
      this.sending = false;
      void this.flush();
    };
    try {
      await this.send(socketName, lines);
      this.failing = false;
      sendNext();
    } catch (error) {
      if (!this.failing)
        this.log.warn({ socket: socketName }, `cannot notify systemd: ${errorMessage(error)}`);
      this.failing = true;
      this.pending = { ...variables, ...this.pending };
      setTimeout(sendNext, RETRY_INTERVAL).unref();
    }
  }

  private async send(socketName: string, lines: readonly string[]): Promise<void> {
    const libc = loadLibc();
    if (typeof libc !== "string") sendDatagram(libc, socketName, lines);
    else
      await promisify(execFile)("systemd-notify", lines, { env: this.environment, timeout: PROGRAM_TIMEOUT });
  }
}
