/** Whole nodes on the simulated network, with a way to hand one of them a packet and see what it makes of it. */
import { TOPICS, type Topic } from "../../../admin/topics.ts";
import type { Drops } from "../../../host/drops.ts";
import { type Endpoint, ipKey, TextError } from "../../../wire/ip.ts";
import { Sim } from "../../support/sim.ts";
import type { Dice } from "../dice.ts";
import { attempt } from "../parser.ts";

export type SimNode = ReturnType<Sim["start"]>;

export interface Sent {
  readonly from: Endpoint;
  readonly to: Endpoint;
  readonly bytes: Uint8Array;
  readonly ttl?: number;
  readonly tos?: number;
}

const INPUTS_PER_INSPECTION = 500;
/** Longer than any retransmission, and than an SCSP neighbour is given. */
const PAUSE = 9000;

const keyOf = ({ ip, port }: Endpoint): string => `${port} ${ipKey(ip)}`;

export class World extends Sim {
  readonly nodes: SimNode[] = [];
  /** Sees what the nodes send, and returns the bytes that the network is to carry, if any. */
  tap: (packet: Sent) => Uint8Array | undefined = ({ bytes }) => bytes;
  private readonly receivers = new Map<string, (packet: Sent) => void>();
  private drops = 0;
  private fault: string | undefined;
  private inputs = 0;

  constructor(readonly dice: Dice) {
    super(dice.u32());
  }

  add(settings: object, files?: Map<string, unknown>): SimNode {
    const node = this.start(settings, files);
    this.watch(node.node.context.drops);
    this.nodes.push(node);
    return node;
  }

  override listen(endpoint: Endpoint, receive: (packet: Sent) => void): void {
    this.receivers.set(keyOf(endpoint), receive);
    super.listen(endpoint, receive);
  }

  override send(from: Endpoint, to: Endpoint, bytes: Uint8Array, outer = {}): void {
    const carried = this.tap({ from, to, bytes, ...outer });
    if (carried) super.send(from, to, carried, outer);
  }

  hasNodeAt(endpoint: Endpoint): boolean {
    return this.receivers.has(keyOf(endpoint));
  }

  /** Arrives at once. One for a group goes to the first node, as the underlay would bring it. */
  deliver(packet: Sent): void {
    (this.receivers.get(keyOf(packet.to)) ?? [...this.receivers.values()][0])?.(packet);
  }

  /**
   * Gives a node an input, which counts as accepted if nothing is dropped meanwhile. Then time moves on,
   * so that timers and the other nodes meet whatever the input has left behind.
   */
  offer(give: () => void): boolean | Promise<boolean> {
    const before = this.drops;
    give();
    const accepted = this.drops === before;
    this.run(this.dice.oneIn(2000) ? PAUSE : 2);
    this.assertSound();
    return ++this.inputs % INPUTS_PER_INSPECTION === 0 ? this.inspect().then(() => accepted) : accepted;
  }

  private assertSound(): void {
    if (this.fault !== undefined) throw new Error(`a node dropped a packet as internal-error: ${this.fault}`);
  }

  private watch(drops: Drops): void {
    const [count, tally] = [drops.count.bind(drops), drops.tally.bind(drops)];
    drops.tally = (reason, detail) => {
      this.drops++;
      return tally(reason, detail);
    };
    drops.count = (reason, peer, detail) => {
      // A node words only one drop in ten seconds, and wording one can fail too.
      const text = detail();
      if (reason === "internal-error") this.fault ??= text;
      count(reason, peer, () => text);
    };
  }

  /** Whatever a node has taken in, it must be able to show, and to read back from its disk. */
  private async inspect(): Promise<void> {
    const node = this.dice.pick(this.nodes);
    for (const topic of Object.keys(TOPICS) as Topic[])
      attempt(TextError, () => JSON.stringify(node.show(topic, undefined)));
    const examined = node.ask({ command: "doctor" });
    this.run(PAUSE);
    JSON.stringify(await examined);
    this.assertSound();
    new Sim().start(node.settings, new Map(node.files));
    for (const { logs, tunnels } of this.nodes)
      for (const list of [logs, tunnels.delivered, tunnels.native]) list.length = 0;
  }
}
