/** Plays a script against a server with a fixed number of messages in flight. Answers are checked after the clock stops. */
import { type Libc, loadLibc } from "../host/linux/libc.ts";
import { Messages } from "../host/linux/messages.ts";
import { SOCKET, Socket } from "../host/linux/socket.ts";
import { Type } from "../wire/header.ts";
import { CONTROL_PORT, parseIp } from "../wire/ip.ts";
import { CLIENT, type Server } from "./lab.ts";

/** Each message's nonce is its index. */
export interface Script {
  readonly messages: readonly Buffer[];
  /** Where the nonce of an answer starts, if not at 4. */
  readonly nonceAt?: number;
  isRight(nonce: number, answer: Buffer): boolean;
}

export interface Run {
  /** Answers a second. */
  readonly rate: number;
  /** The server's microseconds for each answer. */
  readonly user: number;
  readonly system: number;
  /** The longest silence, in milliseconds. */
  readonly stall: number;
}

const BATCH = 64;
const SLOT = 1536;
const PATIENCE = 5000;

export function libc(): Libc {
  const loaded = loadLibc();
  if (typeof loaded === "string") throw new Error(`the benchmark needs Linux system calls: ${loaded}`);
  return loaded;
}

function check(script: Script, answers: Buffer, ends: Int32Array): void {
  const seen = new Uint8Array(ends.length);
  for (const [index, end] of ends.entries()) {
    const answer = answers.subarray(ends[index - 1] ?? 0, end);
    const nonce = answer.readUInt32BE((script.nonceAt ?? 4) + 4);
    if (seen[nonce] !== 0 || !script.isRight(nonce, answer))
      throw new Error(`a wrong answer: ${answer.toString("hex")}`);
    seen[nonce] = 1;
  }
}

/** Throws where an answer is wrong or missing. */
export function play(server: Server, script: Script, window = BATCH): Run {
  const system = libc();
  const { messages } = script;
  const ip = parseIp(CLIENT);
  const socket = Socket.open(system, ip, (made) => made.bind({ ip, port: CONTROL_PORT }));
  socket.trySet(SOCKET.receiveBuffer, 1 << 22);
  const [inbox, outbox] = [new Messages(system, BATCH), new Messages(system, BATCH)];
  const total = messages.reduce((size, { length }) => size + length, 0);
  const [sending, slots] = [system.pin(total), system.pin(BATCH * SLOT)];
  sending.bytes.set(Buffer.concat(messages));
  const sizes = Uint16Array.from(messages, ({ length }) => length);
  for (let index = 0; index < BATCH; index++) {
    inbox.setData(index, slots.address + index * SLOT, SLOT);
    outbox.setPeer(index, { ip: parseIp(server.address), port: CONTROL_PORT });
  }
  const answers = Buffer.alloc(2 * total + SLOT, 1);
  const ends = new Int32Array(messages.length);
  let [sent, sentBytes, answered, used, filled, stall] = [0, 0, 0, 0, BATCH, 0];
  const before = server.cpu;
  const start = performance.now();
  for (let last = start; answered < messages.length && stall < PATIENCE; ) {
    // A few at a time, so that the server works while the next are sent.
    const count = Math.min(window - (sent - answered), messages.length - sent, BATCH / 4);
    for (let index = 0; index < count; index++) {
      outbox.setData(index, sending.address + sentBytes, sizes[sent] ?? 0);
      sentBytes += sizes[sent++] ?? 0;
    }
    if (count > 0) outbox.send(socket.descriptor, 0, count);
    filled = Math.max(inbox.receive(socket.descriptor, filled), 0);
    for (let index = 0; index < filled; index++) {
      // The server takes this for an ITR, and tells it of changes.
      if ((slots.bytes[index * SLOT] ?? 0) >> 4 === Type.mapRequest) continue;
      for (let at = index * SLOT, end = at + inbox.sizeOf(index); at < end; at++)
        answers[used++] = slots.bytes[at] ?? 0;
      ends[answered++] = used;
    }
    const now = performance.now();
    stall = Math.max(stall, now - last);
    if (filled > 0) last = now;
  }
  const seconds = (performance.now() - start) / 1000;
  const after = server.cpu;
  socket.close();
  // The kernel was given their addresses alone, so this use also keeps both from the garbage collector.
  if (answered < messages.length || sentBytes !== sending.bytes.length)
    throw new Error(`${messages.length - answered} messages got no answer\n${server.output}`);
  check(script, answers, ends);
  const each = 1e6 / answered;
  return {
    rate: answered / seconds,
    user: (after.user - before.user) * each,
    system: (after.system - before.system) * each,
    stall,
  };
}
