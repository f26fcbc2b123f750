// @module-tag runtime
// The notifications as they arrive at a socket. test/lab/systemd.test.ts has systemd receive them.
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { loadLibc } from "../../host/linux/libc.ts";
import { ServiceNotifier } from "../../host/linux/service-notifier.ts";
import { Socket } from "../../host/linux/socket.ts";
import { scratch } from "../support/tools.ts";

const AF_UNIX = 1;

/** Binds a datagram socket. The function that it returns gives all that has arrived. */
function listen(name) {
  const libc = loadLibc();
  if (typeof libc === "string") throw new Error(libc);
  const socket = new Socket(libc, AF_UNIX);
  onTestFinished(() => socket.close());
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(name.replace(/^@/, "\0"))]);
  libc.check("bind", libc.bind(socket.descriptor, address, address.length));
  const buffer = libc.pin(4096);
  const received = [];
  return () => {
    for (;;) {
      const size = libc.read(socket.descriptor, buffer.address, buffer.bytes.length);
      if (size < 0) return received;
      received.push(Buffer.from(buffer.bytes).toString("utf8", 0, size));
    }
  };
}

function notifierFor(environment) {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const log = { info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  return { notifier: new ServiceNotifier(environment, log), log };
}

test.for([
  ["a path", ""],
  ["an abstract name", "@"],
])(
  "a socket with %s hears of the start, each half of the watchdog's time, and the stop",
  async ([, mark]) => {
    const NOTIFY_SOCKET = mark + join(scratch(), "notify");
    const received = listen(NOTIFY_SOCKET);
    const { notifier } = notifierFor({
      NOTIFY_SOCKET,
      WATCHDOG_USEC: "30000000",
      WATCHDOG_PID: `${process.pid}`,
    });
    notifier.ready("Starting");
    await vi.advanceTimersByTimeAsync(14_999);
    expect(received()).toEqual(["READY=1\nSTATUS=Starting"]);
    await vi.advanceTimersByTimeAsync(15_001);
    notifier.stopping("Stopping");
    notifier.status("Too late");
    await vi.advanceTimersByTimeAsync(60_000);
    expect(received().slice(1)).toEqual(["WATCHDOG=1", "WATCHDOG=1", "STOPPING=1\nSTATUS=Stopping"]);
  },
);

test.for([
  {},
  { WATCHDOG_USEC: "0" },
  { WATCHDOG_USEC: "soon" },
  { WATCHDOG_USEC: "1000000", WATCHDOG_PID: `${process.pid + 1}` },
])("no watchdog is fed with %o", async (variables) => {
  const NOTIFY_SOCKET = join(scratch(), "notify");
  const received = listen(NOTIFY_SOCKET);
  notifierFor({ NOTIFY_SOCKET, ...variables }).notifier.ready("Starting");
  await vi.advanceTimersByTimeAsync(60_000);
  expect(received()).toEqual(["READY=1\nSTATUS=Starting"]);
});

test("a notification that fails is logged once, and sent again with the latest status", async () => {
  const NOTIFY_SOCKET = join(scratch(), "notify");
  const { notifier, log } = notifierFor({ NOTIFY_SOCKET });
  notifier.ready("Starting");
  notifier.status("Running");
  await vi.advanceTimersByTimeAsync(5000);
  const received = listen(NOTIFY_SOCKET);
  await vi.advanceTimersByTimeAsync(5000);
  expect(received()).toEqual(["READY=1\nSTATUS=Running"]);
  expect(log.warn.mock.calls).toEqual([
    [{ socket: NOTIFY_SOCKET }, "cannot notify systemd: connect failed: ENOENT"],
  ]);
});
