/** Nodes that get changed LISP control and data packets, signed again with their own key. */

import { Key } from "../../../wire/auth.ts";
import { byteAt } from "../../../wire/bytes.ts";
import type { Eid } from "../../../wire/eid.ts";
import { parseEid } from "../../../wire/eid-text.ts";
import { IDENTITY_SIZE, Type } from "../../../wire/header.ts";
import { CONTROL_PORT, DATA_PORT, isMulticast, parseIp } from "../../../wire/ip.ts";
import { controlPacket, eid, protectedRequest } from "../../support/arbitraries.ts";
import { KEY } from "../../support/peer.ts";
import { mutate } from "../mutate.ts";
import { protectAgain, sealControl, sealData, signAgain } from "../seal.ts";
import type { Subject } from "../target.ts";
import { Otks } from "./otks.ts";
import { address } from "./settings.ts";
import { Traffic } from "./traffic.ts";
import type { Sent, World } from "./world.ts";

const SECRET = new Key(0, KEY);
const REGISTERED = ["10.1.0.9", "10.2.0.9", "2001:db8:1::9", "2001:db8:2::9", "(*, 232.1.1.1)"].map(parseEid);
const HAS_XTR_ID = 2;
const STRANGERS = 4;

export class LispSubject implements Subject {
  private readonly traffic: Traffic;
  private readonly otks = new Otks();
  private readonly generated: Uint8Array[];
  private readonly eids: Eid[];
  private route: Sent | undefined;
  private nonce = 0n;

  /** `populate` adds the nodes, once their packets are being watched. */
  constructor(
    private readonly world: World,
    populate: () => void,
  ) {
    const { dice } = world;
    this.traffic = new Traffic(dice);
    this.generated = [...dice.sample(controlPacket, 100), ...dice.sample(protectedRequest, 15)];
    this.eids = [...dice.sample(eid, 10), ...REGISTERED, ...REGISTERED];
    world.tap = (packet) => {
      if (packet.to.port === CONTROL_PORT) this.otks.note(packet.bytes);
      const arrives = world.hasNodeAt(packet.to) || isMulticast(packet.to.ip);
      return !arrives || this.traffic.note(packet, this.route !== undefined) ? undefined : packet.bytes;
    };
    populate();
    world.run(3000);
  }

  next(): Uint8Array {
    const { dice } = this.world;
    const withheld = this.traffic.takeWithheld();
    this.route = withheld ?? (dice.oneIn(3) ? this.unprompted() : this.traffic.recent());
    const input = mutate(this.route.bytes, dice, this.generated);
    if (dice.oneIn(10)) return input;
    const seal = (message: Uint8Array): void => {
      if (!withheld) this.refresh(message);
      signAgain(message, SECRET);
    };
    if (this.route.to.port === DATA_PORT) return sealData(input, seal);
    return protectAgain(sealControl(input, seal), (nonce) => this.otks.of(nonce));
  }

  feed(bytes: Uint8Array): boolean | Promise<boolean> {
    const { world, route } = this;
    const { dice } = world;
    // So that there are lookups in flight, whose replies can be changed.
    if (dice.oneIn(16)) dice.pick(world.nodes).system.itr.resolve(dice.pick(this.eids), () => undefined);
    return world.offer(() => route && world.deliver({ ...route, bytes }));
  }

  private unprompted(): Sent {
    const { dice, nodes } = this.world;
    return {
      from: { ip: parseIp(address(1 + dice.below(9))), port: CONTROL_PORT },
      to: { ip: parseIp(dice.pick(nodes).address), port: CONTROL_PORT },
      bytes: dice.pick(this.generated),
    };
  }

  /** Gets a Map-Register past the replay check, as one of a few other xTRs so that the real one is not shut out. */
  private refresh(message: Uint8Array): void {
    if (byteAt(message, 0) >> 4 !== Type.mapRegister || message.length < 2 * IDENTITY_SIZE) return;
    new DataView(message.buffer, message.byteOffset).setBigUint64(4, ++this.nonce);
    if (byteAt(message, 0) & HAS_XTR_ID)
      message.fill(this.world.dice.below(STRANGERS), -IDENTITY_SIZE, -IDENTITY_SIZE + 16);
  }
}
