import { createSocket, type Socket } from "node:dgram";
import { CONTROL_PORT } from "../../wire/ip.ts";
import type { Message } from "../../wire/message.ts";
import { decode } from "../support/peer.ts";

/** A UDP socket of the soak's own, which pairs each answer with its question by the nonce. */
export class Port {
  private readonly socket: Socket;
  private readonly waiting = new Map<number, (answer: Message | undefined) => void>();
  private nonce = 0;

  /** `overhear` gets every message, also a late one or a second answer. */
  constructor(
    readonly address: string,
    overhear: (message: Message, from: string) => void = () => undefined,
  ) {
    this.socket = createSocket("udp4").bind(CONTROL_PORT, address);
    this.socket.on("message", (bytes, from) => {
      const message: Message = decode(bytes);
      overhear(message, from.address);
      if (message.type !== "ecm") this.waiting.get(message.nonce.low)?.(message);
    });
  }

  /** Sends once, with a nonce that rises. Undefined is silence for `patience` milliseconds. */
  exchange(to: string, write: (nonce: number) => Uint8Array, patience: number): Promise<Message | undefined> {
    const nonce = ++this.nonce;
    return new Promise((resolve) => {
      const finish = (answer?: Message): void => {
        clearTimeout(timer);
        this.waiting.delete(nonce);
        resolve(answer);
      };
      const timer = setTimeout(finish, patience);
      this.waiting.set(nonce, finish);
      // A send that fails is one more lost packet.
      this.socket.send(write(nonce), CONTROL_PORT, to, () => undefined);
    });
  }
}
