/** DNS answers, as the stub resolver takes them. */
import { equal, ok } from "node:assert";
import { type Answer, AUTHORITATIVE_ANSWER, encode, TRUNCATED_RESPONSE } from "dns-packet";
import { DnsClient, type DnsResult } from "../../../decent/dns/dns-client.ts";
import type { DnsTransport } from "../../../host/host.ts";
import { DNS_PORT, parseIp } from "../../../wire/ip.ts";
import { SimTime } from "../../support/sim-clock.ts";
import type { Parser } from "../parser.ts";

const NAME = "0.ms.test";
const ID = 7;
const LONG_ENOUGH = 600_000;
const SERVERS = [{ ip: parseIp("192.0.2.53"), port: DNS_PORT }];

const address = (name: string): Answer => ({ name, type: "A", ttl: 60, data: "192.0.2.1" });
const alias = (name: string, data: string): Answer => ({ name, type: "CNAME", ttl: 30, data });
const SOA: Answer = { name: "test", type: "SOA", ttl: 9, data: { mname: "a", rname: "b", minimum: 5 } };
const OPT = { type: "OPT", name: ".", udpPayloadSize: 1232 } as Answer;

function response(flags: number, answers: Answer[], authorities: Answer[] = []): Uint8Array {
  const questions = [{ name: NAME, type: "A" as const }];
  return encode({ type: "response", id: ID, flags, questions, answers, authorities, additionals: [OPT] });
}

/** Every query gets the input for an answer. Accepted means that the client gave addresses, or their absence. */
function resolve(input: Uint8Array): boolean {
  const time = new SimTime();
  const dnsTransport: DnsTransport = {
    systemServers: () => [],
    open(_server, _tcp, _query, receive) {
      time.at(time.now + 1, () => receive(input));
      return () => undefined;
    },
  };
  const host = { clock: time.clock(), random: { u32: () => ID }, dnsTransport };
  const results: DnsResult[] = [];
  new DnsClient(host, { servers: SERVERS, requireDnssec: false }).resolve(NAME, "A", (each) =>
    results.push(each),
  );
  time.run(LONG_ENOUGH);
  equal(results.length, 1, "a lookup must end, and only once");
  const [result] = results;
  if (!result || "failure" in result) return false;
  ok(
    result.addresses.every(({ length }) => length === 4),
    "an A record gave no IPv4 address",
  );
  ok(result.ttl === undefined || result.ttl >= 0, "the TTL is not a time");
  return true;
}

export const DNS_PARSER: Parser = {
  name: "dns",
  share: 80,
  samples: () => [
    response(AUTHORITATIVE_ANSWER, [address(NAME), address(NAME), { name: NAME, type: "AAAA", data: "::1" }]),
    response(AUTHORITATIVE_ANSWER, [alias(NAME, "a.test"), alias("a.test", "b.test"), address("b.test")]),
    response(AUTHORITATIVE_ANSWER, [alias(NAME, "elsewhere.example")]),
    response(AUTHORITATIVE_ANSWER | 3, [], [SOA]),
    response(0, [], [{ name: "test", type: "NS", data: "ns.test" }]),
    response(TRUNCATED_RESPONSE, [{ name: NAME, type: "TXT", data: "text" }]),
  ],
  check: resolve,
};
