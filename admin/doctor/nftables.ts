/**
 * Works out whether the nftables rules drop a packet, from the output of `nft -j list ruleset`. It knows only the
 * common matches, and only some fields of the packet. Where an unknown one could save the packet, it says nothing.
 */

type Json = Readonly<Record<string, unknown>>;

export interface TestPacket {
  readonly hook: "input" | "output" | "forward";
  readonly ipv4: boolean;
  /** By the names that nftables has for them, such as "iifname" or "udp dport". */
  readonly fields: Readonly<Record<string, string | number | undefined>>;
}

/** `next` goes on in the calling chain, and `unknown` ends the search without a result. */
type Outcome = "accept" | "next" | "unknown" | { readonly droppedBy: string };

const MAX_DEPTH = 16;
/** The statements that neither test a packet nor decide about it. */
const NEUTRAL = ["counter", "log", "mangle", "flow"];

function asJson(value: unknown): Json {
  return typeof value === "object" && value !== null ? (value as Json) : {};
}

function listOf(value: unknown): readonly unknown[] {
  return Array.isArray(value) ? value : [value];
}

function isDrop(statement: Json): boolean {
  return "drop" in statement || "reject" in statement;
}

class Ruleset {
  constructor(
    private readonly items: readonly unknown[],
    private readonly packet: TestPacket,
  ) {}

  all(kind: string, within: Json = {}): Json[] {
    const matches = (item: Json): boolean =>
      ["family", "table"].every((key) => within[key] === undefined || item[key] === within[key]);
    return this.items
      .flatMap((item) => (kind in asJson(item) ? [asJson(asJson(item)[kind])] : []))
      .filter(matches);
  }

  run(chain: Json, name: unknown, depth = 0): Outcome {
    if (depth > MAX_DEPTH) return "unknown";
    for (const rule of this.all("rule", chain).filter((each) => each.chain === name)) {
      const { verdict, isCertain } = this.verdictOf(rule);
      if (!verdict || (!isCertain && isDrop(verdict))) continue;
      if (!isCertain) return "unknown";
      if (isDrop(verdict))
        return { droppedBy: `rule ${rule.handle} of the chain ${chain.family} ${chain.table} ${name}` };
      if ("accept" in verdict) return "accept";
      if ("return" in verdict) return "next";
      const target = asJson(verdict.jump ?? verdict.goto).target;
      const outcome = target ? this.run(chain, target, depth + 1) : "unknown";
      if (outcome !== "next" || "goto" in verdict) return outcome;
    }
    return "next";
  }

  /** What the rule does if it matches. There is no verdict if it cannot match, or only counts. */
  private verdictOf(rule: Json): { verdict?: Json | undefined; isCertain: boolean } {
    let isCertain = true;
    for (const statement of listOf(rule.expr).map(asJson)) {
      if ("match" in statement) {
        const { op, left, right } = asJson(statement.match);
        const holds = ["==", "!=", "in"].includes(String(op)) ? this.matches(left, right, rule) : undefined;
        if (holds === (op === "!=")) return { isCertain };
        isCertain &&= holds !== undefined;
      } else if ("vmap" in statement) {
        const { key, data } = asJson(statement.vmap);
        const pairs = listOf(asJson(data).set).map((pair) => ({
          holds: this.matches(key, listOf(pair)[0], rule),
          verdict: asJson(listOf(pair)[1]),
        }));
        const chosen = pairs.find(({ holds }) => holds !== false);
        return {
          verdict: chosen?.holds ? chosen.verdict : chosen && {},
          isCertain: isCertain && chosen?.holds === true,
        };
      } else if (
        ["accept", "drop", "reject", "return", "jump", "goto", "queue"].some((key) => key in statement)
      )
        return { verdict: statement, isCertain };
      else if (!NEUTRAL.some((key) => key in statement)) isCertain = false;
    }
    return { isCertain };
  }

  /** Undefined where it cannot be told. */
  private matches(left: unknown, right: unknown, rule: Json): boolean | undefined {
    const { fields, ipv4 } = this.packet;
    const { meta, ct, payload } = asJson(left);
    const { protocol, field } = asJson(payload);
    if (protocol === (ipv4 ? "ip6" : "ip") || protocol === (ipv4 ? "icmpv6" : "icmp")) return false;
    if (
      fields.l4proto &&
      ["tcp", "udp", "icmp", "icmpv6"].includes(String(protocol)) &&
      protocol !== fields.l4proto
    )
      return false;
    const aliases: Json = {
      iif: "iifname",
      oif: "oifname",
      "th dport": "udp dport",
      "ip protocol": "l4proto",
      "ip6 nexthdr": "l4proto",
    };
    const name = String(asJson(meta ?? ct).key ?? `${protocol} ${field}`);
    const value = name === "nfproto" ? (ipv4 ? "ipv4" : "ipv6") : fields[String(aliases[name] ?? name)];
    return value === undefined ? undefined : this.contains(right, value, rule);
  }

  private contains(right: unknown, value: string | number, rule: Json): boolean | undefined {
    if (typeof right === "string" && right.startsWith("@")) {
      const set = this.all("set", rule).find(({ name }) => name === right.slice(1));
      return set && this.contains(set.elem ?? [], value, rule);
    }
    if (typeof right === "string" && right.endsWith("*")) return String(value).startsWith(right.slice(0, -1));
    if (typeof right !== "object") return typeof right === typeof value ? right === value : undefined;
    const { set, range } = asJson(right);
    if (range) return Number(value) >= Number(listOf(range)[0]) && Number(value) <= Number(listOf(range)[1]);
    if (!set && !Array.isArray(right)) return undefined;
    const results = listOf(set ?? right).map((item) => this.contains(item, value, rule));
    return results.includes(true) || (results.includes(undefined) ? undefined : false);
  }
}

/** Names the rule or the policy that is certain to drop the packet, if there is one. */
export function findDrop(items: readonly unknown[], packet: TestPacket): string | undefined {
  const ruleset = new Ruleset(items, packet);
  const families: unknown[] = ["inet", packet.ipv4 ? "ip" : "ip6"];
  const isDormant = (chain: Json): boolean =>
    ruleset
      .all("table")
      .some(
        ({ family, name, flags }) =>
          family === chain.family && name === chain.table && listOf(flags).includes("dormant"),
      );
  for (const chain of ruleset.all("chain")) {
    if (chain.hook !== packet.hook || !families.includes(chain.family) || isDormant(chain)) continue;
    const outcome = ruleset.run(chain, chain.name);
    if (typeof outcome === "object") return outcome.droppedBy;
    if (outcome === "next" && chain.policy === "drop")
      return `the policy of the chain ${chain.family} ${chain.table} ${chain.name}`;
  }
  return undefined;
}
