/** Routers that get changed packets from their devices and from the underlay, among changed control packets. */
import { DATA_PORT, parseIp } from "../../../wire/ip.ts";
import { mutate } from "../mutate.ts";
import { encapsulated, packetsBetween } from "../packets.ts";
import { sealIp } from "../seal.ts";
import type { Subject } from "../target.ts";
import { LispSubject } from "./lisp.ts";
import { address } from "./settings.ts";
import type { World } from "./world.ts";

const PACKETS = [
  ...["10.2.0.2", "10.3.0.2", "10.200.0.2", "232.1.1.1", "198.51.100.1"].map((to) => ["10.1.0.2", to]),
  ["2001:db8:1::2", "2001:db8:2::2"],
].flatMap(([source = "", destination = ""]) => packetsBetween(source, destination));

/** The second and third of `populate`'s nodes receive what the first one's hosts send. */
export class TunnelSubject implements Subject {
  private readonly control: LispSubject;
  private way: "control" | "device" | "underlay" = "control";

  constructor(
    private readonly world: World,
    populate: () => void,
  ) {
    this.control = new LispSubject(world, populate);
  }

  next(): Uint8Array {
    const { dice } = this.world;
    this.way = dice.pick(["control", "device", "underlay"] as const);
    if (this.way === "control") return this.control.next();
    const original = dice.pick(PACKETS);
    // Half of the edits of a large packet would be wasted on its payload.
    const packet = new Uint8Array(
      Buffer.concat([mutate(original.subarray(0, 64), dice, PACKETS), original.subarray(64)]),
    );
    const sealed = dice.oneIn(8) || packet.length > 65_000 ? packet.slice(0, 65_000) : sealIp(packet);
    return this.way === "device" ? sealed : encapsulated(dice.oneIn(9) ? { iid: dice.below(2) } : {}, sealed);
  }

  feed(bytes: Uint8Array): boolean | Promise<boolean> {
    const { world } = this;
    const { dice } = world;
    if (this.way === "control") return this.control.feed(bytes);
    if (this.way === "device")
      return world.offer(() => world.nodes[dice.oneIn(4) ? 2 : 0].tunnels.inject(bytes));
    const [from, to] = [1, 2 + dice.below(2)].map((host) => ({
      ip: parseIp(address(host)),
      port: DATA_PORT,
    }));
    const outer = { ttl: dice.below(256), tos: dice.below(256) };
    return world.offer(() => from && to && world.deliver({ from, to, bytes, ...outer }));
  }
}
