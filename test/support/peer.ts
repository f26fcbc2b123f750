import { ipAddress } from "../../wire/address.ts";
import { Key, signingWith } from "../../wire/auth.ts";
import { Reader, Writer } from "../../wire/bytes.ts";
import { describeRecord } from "../../wire/describe.ts";
import { writeEncapsulatedRequest } from "../../wire/ecm.ts";
import { parseEid } from "../../wire/eid-text.ts";
import { formatIp, parseIp } from "../../wire/ip.ts";
import { RegisterFlag, writeSigned } from "../../wire/map-register.ts";
import { writeMapReply } from "../../wire/map-reply.ts";
import { readMessage } from "../../wire/message.ts";
import { ownLocator } from "../../wire/record.ts";

export const KEY = "campus-secret";
export const SITES = [{ name: "campus", key: KEY, prefixes: ["10.0.0.0/8", "2001:db8::/32"] }];
export const PROXY = RegisterFlag.proxyReply | RegisterFlag.wantMapNotify;

const writer = new Writer();

export function encode(write) {
  write(writer.reset());
  return writer.toBytes();
}

export const decode = (bytes) => readMessage(new Reader(bytes));
export const nonceOf = (number) => ({ high: 0, low: number });
export const identityOf = (byte) => ({ xtrId: new Uint8Array(16).fill(byte), siteId: new Uint8Array(8) });

/** A locator is an address as text, or an `Address`. */
export function record(eid, locators = [], fields = {}) {
  const toLocator = (each) => ownLocator(typeof each === "string" ? ipAddress(parseIp(each)) : each, 1, 100);
  const defaults = { ttl: 10, action: 0, authoritative: true, version: 0 };
  return { eid: parseEid(eid), ...defaults, locators: [locators].flat().map(toLocator), ...fields };
}

export function signed(type, records, options) {
  const { key = KEY, keyId = 0, algorithm = 2, form, nonce, flags = 0, identity } = options;
  const signing = { ...signingWith(new Key(keyId, key), algorithm), ...form };
  return encode((to) =>
    writeSigned(to, { type, flags, nonce, records: [records].flat(), identity }, signing),
  );
}

/** "10.1.0.0/24 192.0.2.1" for a positive record, "10.0.0.0/8 negative 1" with its TTL for a negative one. */
export function brief(each) {
  const { eid, locators, ttl } = describeRecord(each);
  return `${eid} ${locators.map(({ address }) => address).join(" ") || `negative ${ttl}`}`;
}

/** One UDP endpoint on the simulated network, driven by a test. */
export class Peer {
  inbox = [];
  nonce = 100;
  onMessage = (_message, _packet) => undefined;

  constructor(sim, endpoint) {
    Object.assign(this, { sim, endpoint, address: formatIp(endpoint.ip) });
    sim.listen(endpoint, (packet) => {
      const message = endpoint.port === 4341 ? undefined : decode(packet.bytes);
      this.inbox.push({ ...packet, message });
      this.onMessage(message, packet);
    });
  }

  /** `to` is a node, a peer or an address. */
  send(to, bytes, port = 4342) {
    this.sim.send(this.endpoint, { ip: parseIp(to.address ?? to), port }, bytes);
  }

  /** Sends, and returns the messages that come back within `wait` milliseconds. */
  exchange(to, bytes, wait = 20) {
    const before = this.inbox.length;
    this.send(to, bytes);
    this.sim.run(wait);
    return this.inbox.slice(before).map(({ message }) => message);
  }

  mapRegister(records, options = {}) {
    return signed("map-register", records, { flags: PROXY, nonce: nonceOf(++this.nonce), ...options });
  }

  /** Returns the Map-Notify, if one comes. */
  register(to, records, options = {}) {
    return this.exchange(to, this.mapRegister(records, options))[0];
  }

  mapRequest(eids, fields = {}) {
    const records = [eids].flat().map((eid) => ({ eid: parseEid(eid) }));
    const itrRlocs = [ipAddress(this.endpoint.ip)];
    return { type: "map-request", flags: 0, nonce: nonceOf(++this.nonce), itrRlocs, records, ...fields };
  }

  ecm(eids, fields = {}) {
    const request = this.mapRequest(eids, fields);
    return encode((to) => writeEncapsulatedRequest(to, request, this.endpoint.port, this.endpoint.ip));
  }

  /** Sends one Map-Request, and returns the Map-Reply, if one comes. */
  ask(to, eids, wait = 20) {
    return this.exchange(to, this.ecm(eids), wait).find(({ type }) => type === "map-reply");
  }

  lig(to, eids, wait = 20) {
    return this.ask(to, eids, wait)?.records.map(brief);
  }

  reply(to, nonce, records) {
    this.send(
      to,
      encode((into) => writeMapReply(into, { flags: 0, nonce, records })),
    );
  }

  /** Answers a Map-Notify that has arrived. */
  acknowledge({ message, from }, key) {
    this.sim.send(this.endpoint, from, signed("map-notify-ack", message.records, { ...message, key }));
  }

  received(type) {
    return this.inbox.filter(({ message }) => message?.type === type);
  }
}

/** A pull system with one set, whose name is 0.ms.example.com. */
export const ONE_SET = {
  mode: "pull",
  domain: "ms.example.com",
  modulus: 1,
  "lookup-lengths": { "10.0.0.0/8": 24 },
};
