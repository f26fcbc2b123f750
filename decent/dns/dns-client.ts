import {
  type Answer,
  AUTHENTIC_DATA,
  type DecodedPacket,
  decode,
  encode,
  RECURSION_DESIRED,
} from "dns-packet";
import type { Clock, DnsTransport, Random } from "../../host/host.ts";
import { type Endpoint, formatEndpoint, type Ip, tryParseIp } from "../../wire/ip.ts";

const TIMEOUT = 1500;
const ROUNDS = 2;
const MAX_ALIASES = 8;
/** An EDNS size that no path fragments. */
const UDP_PAYLOAD_SIZE = 1232;
const Rcode = { noError: 0, formErr: 1, nxDomain: 3 } as const;
const RCODE_NAMES = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"];

export type AddressType = "A" | "AAAA";

/** No addresses means that DNS says there are none; `failure` means that it did not say. */
export type DnsResult =
  | { readonly addresses: readonly Ip[]; readonly ttl: number | undefined; readonly nameExists: boolean }
  | { readonly failure: string };

export interface DnsOptions {
  /** Empty for the system's. */
  readonly servers: readonly Endpoint[];
  /** Take only answers that a validating resolver marks with the AD bit (RFC 9962 §6). */
  readonly requireDnssec: boolean;
}

interface Question {
  readonly name: string;
  readonly type: AddressType | "SOA";
}

interface AddressQuestion extends Question {
  readonly type: AddressType;
}

interface Attempt {
  readonly server: Endpoint;
  readonly tcp: boolean;
  readonly edns: boolean;
}

function sameName(a: string, b: string): boolean {
  return a.toLowerCase() === b.toLowerCase();
}

function rcodeOf(packet: DecodedPacket): number {
  // RFC 6891 §6.1.3: EDNS holds the upper bits.
  const opt = packet.additionals?.find((record) => record.type === "OPT");
  return ((packet.flags ?? 0) & 0xf) | (opt?.type === "OPT" ? opt.extendedRcode << 4 : 0);
}

function answersQuestion(packet: DecodedPacket, id: number, { name, type }: Question): boolean {
  const [echo, second] = packet.questions ?? [];
  if (packet.type !== "response" || packet.id !== id || second) return false;
  // A server that cannot read a query need not echo it.
  if (!echo) return rcodeOf(packet) !== Rcode.noError && rcodeOf(packet) !== Rcode.nxDomain;
  return sameName(echo.name, name) && echo.type === type && echo.class === "IN";
}

function tryDecode(bytes: Uint8Array): DecodedPacket | undefined {
  try {
    return decode(Buffer.from(bytes));
  } catch {
    return undefined;
  }
}

/** Follows CNAMEs through one answer. Records of any other name are ignored. */
function follow(answers: readonly Answer[], question: AddressQuestion) {
  let { name } = question;
  const ttls: number[] = [];
  const addresses: Ip[] = [];
  for (let aliases = 0; aliases <= MAX_ALIASES; aliases++) {
    const alias = answers.find((answer) => answer.type === "CNAME" && sameName(answer.name, name));
    if (alias?.type !== "CNAME") break;
    name = alias.data;
    ttls.push(alias.ttl ?? 0);
  }
  for (const answer of answers) {
    if (answer.type !== question.type || answer.class !== "IN" || !sameName(answer.name, name)) continue;
    const ip = tryParseIp(answer.data);
    if (ip) addresses.push(ip);
    ttls.push(answer.ttl ?? 0);
  }
  return { name, addresses, ttls };
}

/** A stub resolver for A and AAAA records, and a zone's serial. */
export class DnsClient {
  /** The server that answered last is asked first. */
  private preferred = 0;
  /** The names whose last lookup has failed. */
  readonly failing = new Set<{ retrySoon(delay: number): void }>();

  constructor(
    private readonly host: {
      readonly clock: Clock;
      readonly random: Random;
      readonly dnsTransport: DnsTransport;
    },
    public options: DnsOptions,
  ) {}

  /** The network has changed, so a lookup that has failed may work now. They start a millisecond apart. */
  retryFailed(): void {
    for (const [index, name] of [...this.failing].entries()) name.retrySoon(index);
  }

  resolve(name: string, type: AddressType, done: (result: DnsResult) => void): void {
    this.chase({ name, type }, [], done);
  }

  /** Gives undefined where `zone` is not the name of a zone, or DNS does not say. */
  serial(zone: string, done: (serial: number | undefined) => void): void {
    this.ask({ name: zone, type: "SOA" }, (packet) => {
      const answers = typeof packet === "string" ? [] : (packet.answers ?? []);
      const soa = answers.find(({ type, name }) => type === "SOA" && sameName(name, zone));
      done(soa?.type === "SOA" ? soa.data.serial : undefined);
    });
  }

  private chase(
    question: AddressQuestion,
    aliasTtls: readonly number[],
    done: (result: DnsResult) => void,
  ): void {
    this.ask(question, (packet) => {
      if (typeof packet === "string") return done({ failure: packet });
      const { name, addresses, ttls } = follow(packet.answers ?? [], question);
      const soa = packet.authorities?.find((record) => record.type === "SOA");
      const nameExists = rcodeOf(packet) === Rcode.noError;
      const all = [...aliasTtls, ...ttls];
      // An authoritative server stops at an alias that leaves its zone.
      if (addresses.length === 0 && ttls.length > 0 && nameExists && !soa) {
        if (all.length > MAX_ALIASES)
          return done({ failure: "its CNAME records form a loop or too long a chain" });
        return this.chase({ name, type: question.type }, all, done);
      }
      // RFC 2308 §5: the SOA says how long an absence may be kept.
      if (addresses.length === 0 && soa?.type === "SOA") all.push(soa.ttl ?? 0, soa.data.minimum ?? 0);
      return done({ addresses, nameExists, ttl: all.length > 0 ? Math.min(...all) : undefined });
    });
  }

  /** Tries each server in turn until one gives an answer or NXDOMAIN. */
  private ask(question: Question, done: (outcome: DecodedPacket | string) => void): void {
    const servers =
      this.options.servers.length > 0 ? this.options.servers : this.host.dnsTransport.systemServers();
    const first = this.preferred;
    const next = (tries: number, failure: string): void => {
      const index = (first + tries) % servers.length;
      const server = servers[index];
      if (!server || tries >= servers.length * ROUNDS) {
        done(failure);
        return;
      }
      this.askServer(question, { server, tcp: false, edns: true }, (outcome) => {
        if (typeof outcome === "string") return next(tries + 1, `${formatEndpoint(server)} ${outcome}`);
        this.preferred = index;
        return done(outcome);
      });
    };
    next(0, "the system has no DNS server; set decent.dns-servers");
  }

  private askServer(
    question: Question,
    attempt: Attempt,
    done: (outcome: DecodedPacket | string) => void,
  ): void {
    this.exchange(question, attempt, (packet) => {
      if (!packet) return done(attempt.tcp ? "does not answer over TCP" : "does not answer");
      const rcode = rcodeOf(packet);
      if (packet.flag_tc) {
        return attempt.tcp
          ? done("truncates over TCP")
          : this.askServer(question, { ...attempt, tcp: true }, done);
      }
      // RFC 6891 §7: a server that does not know EDNS.
      if (rcode === Rcode.formErr && attempt.edns)
        return this.askServer(question, { ...attempt, edns: false }, done);
      if (rcode !== Rcode.noError && rcode !== Rcode.nxDomain) {
        return done(`answers ${RCODE_NAMES[rcode] ?? `RCODE ${rcode}`}`);
      }
      const referral =
        !packet.flag_aa && !packet.flag_ra && packet.authorities?.some(({ type }) => type === "NS");
      if (referral && !packet.answers?.length)
        return done("does not recurse, and is not the name's authority");
      return done(this.options.requireDnssec && !packet.flag_ad ? "does not set the AD bit" : packet);
    });
  }

  private exchange(question: Question, attempt: Attempt, done: (packet?: DecodedPacket) => void): void {
    const { clock, random, dnsTransport } = this.host;
    const id = random.u32() & 0xffff;
    const opt = { type: "OPT", name: ".", udpPayloadSize: UDP_PAYLOAD_SIZE } as Answer;
    // RFC 6840 §5.7: AD in a query asks for AD in the answer.
    const flags = RECURSION_DESIRED | (this.options.requireDnssec ? AUTHENTIC_DATA : 0);
    const query = encode({
      type: "query",
      id,
      flags,
      questions: [question],
      additionals: attempt.edns ? [opt] : [],
    });
    const finish = (packet?: DecodedPacket): void => {
      close();
      timeout.cancel();
      done(packet);
    };
    const timeout = clock.alarm(finish);
    const close = dnsTransport.open(attempt.server, attempt.tcp, query, (bytes) => {
      const packet = bytes && tryDecode(bytes);
      // Anything else may be a forgery, so the real answer is still awaited.
      if (!bytes || (packet && answersQuestion(packet, id, question))) finish(packet);
    });
    timeout.by(clock.now() + TIMEOUT);
  }
}
