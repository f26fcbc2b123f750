/** Map-Servers that get changed SCSP packets within a live session, signed again with their own key. */
import { Authenticator } from "../../../mapserver/scsp/authentication.ts";
import { writeBody } from "../../../mapserver/scsp/body.ts";
import { CacheKeys } from "../../../mapserver/scsp/cache-key.ts";
import { split } from "../../../mapserver/scsp/fragments.ts";
import { groupOf, SERVER_GROUPS } from "../../../mapserver/scsp/link.ts";
import {
  type CsaRecord,
  type Extension,
  ExtensionType,
  type Packet,
  readPacket,
  TypeCode,
  textOf,
  writePacket,
} from "../../../mapserver/scsp/packet.ts";
import { SCSP_PORT } from "../../../mapserver/scsp/scsp-server.ts";
import { Key } from "../../../wire/auth.ts";
import { WireError } from "../../../wire/bytes.ts";
import { owner, stamped } from "../../support/arbitraries.ts";
import { encode, KEY } from "../../support/peer.ts";
import { mutate } from "../mutate.ts";
import { attempt } from "../parser.ts";
import { sealScsp } from "../seal.ts";
import type { Subject } from "../target.ts";
import { Traffic } from "./traffic.ts";
import type { Sent, World } from "./world.ts";

const AUTHENTICATOR = new Authenticator([new Key(0, KEY)], "hmac-sha-256");
const COUNTER_SIZE = 6;
const ROOM = 400;

export class ScspSubject implements Subject {
  private readonly traffic: Traffic;
  private readonly generated: CsaRecord[][];
  private readonly donors: Uint8Array[];
  /** By sender, the session extension of its latest packet. */
  private readonly proofs = new Map<string, Extension>();
  private counter = 0;
  private route: Sent | undefined;

  constructor(
    private readonly world: World,
    populate: () => void,
  ) {
    this.traffic = new Traffic(world.dice);
    this.generated = this.generate();
    this.donors = this.generated.flat().flatMap(({ body }) => body ?? []);
    world.tap = (sent) => (sent.to.port === SCSP_PORT ? this.pass(sent) : sent.bytes);
    populate();
    world.run(3000);
  }

  next(): Uint8Array {
    const { dice } = this.world;
    this.route = this.traffic.recent();
    const original = readPacket(this.route.bytes);
    if (!original.hello && !dice.oneIn(3)) return this.sign(this.withRecords(original));
    const bare = encode((writer) => writePacket(writer, { ...original, extensions: [] }));
    const input = sealScsp(mutate(dice.oneIn(8) ? this.route.bytes : bare, dice, this.donors));
    const changed = attempt(WireError, () => readPacket(input));
    return changed?.extensions.length === 0 && input.length < 65_000 ? this.sign(changed) : input;
  }

  feed(bytes: Uint8Array): boolean | Promise<boolean> {
    const { world, route } = this;
    return world.offer(() => route && world.deliver({ ...route, bytes }));
  }

  private generate(): CsaRecord[][] {
    const { dice } = this.world;
    const keys = new CacheKeys(() => false);
    const owners = dice.sample(owner, 8);
    return dice.sample(stamped, 60).map((entry, n) => {
      const summary = {
        key: keys.of({ eid: entry.record.eid, owner: dice.pick(owners) }),
        originator: "o",
        sequence: 1,
      };
      return split(summary, 4, writeBody(entry, 0, n % 4 > 0), ROOM);
    });
  }

  /** Numbers the servers' own packets too, since they share a session's counter with the changed ones. */
  private pass(sent: Sent): Uint8Array {
    const packet = readPacket(sent.bytes);
    const [proof] = packet.extensions;
    if (proof) this.proofs.set(String(sent.from.ip), proof);
    this.traffic.note(sent, false);
    return this.sign(packet, sent);
  }

  private sign(packet: Packet, route = this.route): Uint8Array {
    const value = Buffer.from(this.proofs.get(String(route?.from.ip))?.value ?? []);
    value.writeUIntBE(++this.counter, value.length - COUNTER_SIZE, COUNTER_SIZE);
    const extensions = [{ type: ExtensionType.vendorPrivate, value }];
    return encode((writer) => AUTHENTICATOR.write(writer, { ...packet, extensions }));
  }

  /** Changes a record from within, so that the lengths around it and its server group stay right. */
  private withRecords(packet: Packet): Packet {
    const { dice } = this.world;
    const own = packet.records.length > 0 && dice.oneIn(2);
    const [first, ...others] = own ? packet.records : dice.pick(this.generated);
    if (!first) return packet;
    const change = (bytes: Uint8Array, limit: number): Uint8Array =>
      mutate(bytes, dice, this.donors).subarray(0, limit);
    const key = dice.oneIn(8) ? textOf(change(Buffer.from(first.key, "latin1"), 255)) : first.key;
    const body = first.body && key === first.key ? change(first.body, 60_000) : first.body;
    const sequence = dice.pick([first.sequence, first.sequence + 1, this.counter, dice.u32() | 1]) | 0;
    const rest = others.filter((other) => groupOf(other.key) === groupOf(key));
    return {
      ...packet,
      ...(!own && !dice.oneIn(4) && { type: TypeCode.csuRequest, caSequence: undefined }),
      serverGroup: packet.serverGroup - (packet.serverGroup % SERVER_GROUPS) + groupOf(key),
      records: [{ ...first, key, body }, ...rest].map((record) => ({ ...record, sequence })),
    };
  }
}
