/** A member that has been let in, and then sends changed TLVs and changed node data under the right hash. */
import { concatBytes, hexToBytes } from "@noble/hashes/utils.js";
import type { Engine } from "../../../decent/dncp/engine.ts";
import { type Member, memberTlv } from "../../../decent/dncp/member.ts";
import { nodeStateTlv, peerTlv } from "../../../decent/dncp/node-table.ts";
import { LISP_PROFILE } from "../../../decent/dncp/profile.ts";
import { TlvType, tlv, u32, wholeLength } from "../../../decent/dncp/tlv.ts";
import type { Certificate, Stream } from "../../../host/streams.ts";
import { ipKey, parseIp } from "../../../wire/ip.ts";
import { member } from "../../support/arbitraries.ts";
import { mutate } from "../mutate.ts";
import type { Subject } from "../target.ts";
import { address, DOMAIN } from "./settings.ts";
import type { World } from "./world.ts";

const ID = "0102030405060708";
const ADDRESS = parseIp(address(7));
const UNICAST = 1;
const GREETING = tlv(TlvType.nodeEndpoint, hexToBytes(ID), u32(UNICAST));
const DISCOVERY = { ip: parseIp("239.255.43.44"), port: 4344 };

export class DncpSubject implements Subject {
  private readonly engine: Engine;
  private readonly members: Member[];
  private readonly donors: Uint8Array[];
  private sequence = 0;
  /** Present while the first node has the stream open. */
  private receive: ((bytes: Uint8Array) => void) | undefined;
  private hangUp: (() => void) | undefined;

  /** @param chain what this member shows, where trust is by certificate */
  constructor(
    private readonly world: World,
    private readonly chain: readonly Certificate[],
  ) {
    this.engine = world.nodes[0].node.dncp.engine;
    this.members = world.dice.sample(member, 50);
    this.donors = this.members.map(memberTlv);
    world.run(3000);
  }

  next(): Uint8Array {
    const { dice } = this.world;
    if (dice.oneIn(2)) return mutate(this.message(), dice, [GREETING, this.message()]);
    const data = mutate(this.nodeData(), dice, this.donors).subarray(0, 60_000);
    const linked = concatBytes(peerTlv(this.engine.id, UNICAST, UNICAST), data);
    const fields = [hexToBytes(ID), u32(++this.sequence), u32(0), LISP_PROFILE.hash(linked)];
    return tlv(TlvType.nodeState, ...fields, linked);
  }

  feed(bytes: Uint8Array): boolean | Promise<boolean> {
    const { world } = this;
    if (!this.receive) this.call();
    if (world.dice.oneIn(16)) world.send({ ...DISCOVERY, ip: ADDRESS }, DISCOVERY, bytes);
    const cut = world.dice.below(bytes.length);
    return world.offer(() => {
      for (const part of [bytes.slice(0, cut), bytes.slice(cut)]) this.receive?.(part);
      // The rest of a TLV that is cut short would swallow the next inputs.
      if (wholeLength(bytes) < bytes.length) this.hangUp?.();
    });
  }

  private call(): void {
    const stream: Stream = {
      address: ADDRESS,
      chain: this.chain,
      send: () => undefined,
      close: () => {
        this.receive = undefined;
      },
      onData: (receive) => {
        this.receive = receive;
      },
      onClose: (closed) => {
        this.hangUp = closed;
      },
    };
    this.world.streams.get(ipKey(parseIp(this.world.nodes[0].address))).accept(stream);
    this.receive?.(GREETING);
  }

  private nodeData(): Uint8Array {
    const { dice } = this.world;
    if (dice.oneIn(2)) return dice.pick(this.engine.nodes).data.subarray(0, 2000);
    const verdict = tlv(TlvType.trustVerdict, u32(dice.below(5) << 24), new Uint8Array(33).fill(dice.u32()));
    const keepAlive = tlv(TlvType.keepAliveInterval, u32(UNICAST), u32(dice.below(3) * 1000));
    const { settings, plan, ...rest } = dice.pick(this.members);
    // A plan counts only within the node's own domain, and where it is later than the last.
    const heeded = {
      settings: new Map(settings).set("domain", DOMAIN),
      plan: plan && { ...plan, epoch: this.sequence >> 2 },
    };
    return concatBytes(keepAlive, verdict, memberTlv({ ...rest, ...heeded }));
  }

  private message(): Uint8Array {
    const { dice, time } = this.world;
    const node = dice.pick(this.engine.nodes);
    const kinds = [
      () => GREETING,
      () => tlv(TlvType.requestNetworkState),
      () => tlv(TlvType.requestNodeState, hexToBytes(node.id)),
      () => tlv(TlvType.networkState, hexToBytes(this.engine.hash)),
      () => nodeStateTlv(node, time.now, dice.oneIn(2)),
    ];
    return concatBytes(dice.pick(kinds)(), dice.pick(kinds)());
  }
}
