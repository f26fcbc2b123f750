/** The packets that nodes really send each other, as the stuff of mutation: only they have the right nonces. */
import { byteAt } from "../../../wire/bytes.ts";
import { CONTROL_PORT } from "../../../wire/ip.ts";
import type { Dice } from "../dice.ts";
import type { Sent } from "./world.ts";

const KEPT_OF_A_KIND = 16;
const MAX_WITHHELD = 4;
const MAX_KEPT_SIZE = 2000;

/** The port, and the byte in which LISP and SCSP have the message's type. */
function kindOf({ to, bytes }: Sent): number {
  return to.port * 256 + (to.port <= CONTROL_PORT ? byteAt(bytes, 0) >> 3 : byteAt(bytes, 1));
}

export class Traffic {
  /** By kind, so that rare messages are changed as often as common ones. */
  private readonly kept = new Map<number, Sent[]>();
  private readonly withheld: Sent[] = [];

  constructor(private readonly dice: Dice) {}

  /** Returns whether the packet is withheld, so that a changed one finds its receiver still waiting. */
  note(packet: Sent, mayWithhold: boolean): boolean {
    if (packet.bytes.length > MAX_KEPT_SIZE) return false;
    const kept = this.kept.get(kindOf(packet)) ?? [];
    this.kept.set(kindOf(packet), kept);
    if (kept.push(packet) > KEPT_OF_A_KIND) kept.shift();
    const withhold = mayWithhold && this.withheld.length < MAX_WITHHELD && this.dice.oneIn(4);
    if (withhold) this.withheld.push(packet);
    return withhold;
  }

  takeWithheld(): Sent | undefined {
    return this.withheld.shift();
  }

  recent(): Sent {
    return this.dice.pick(this.dice.pick([...this.kept.values()]));
  }
}
