import { createHash } from "node:crypto";
import { sameEid } from "../../wire/eid.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { Libc } from "./libc.ts";
import { addRoute, type KernelRoute, listRoutes, removeRoute, routeKey, sameRoute } from "./routes.ts";
import { addRule, LAST_PRIORITY, listOwnRules, type Rule, removeRule, ruleKey } from "./rules.ts";
import { Domain, Mark } from "./socket.ts";

/** Far above the tables that people number themselves, and below those of native-device.ts. */
const FIRST_TABLE = 2 ** 29;
const TABLES = 256;

/** A number of 21 bits that stands for a name. */
export function numberFor(name: string): number {
  return createHash("sha256").update(name).digest().readUInt32BE() >>> 11;
}

export function causeOf(error: unknown): string {
  return errorCode(error) === "EPERM"
    ? "the node lacks CAP_NET_ADMIN"
    : (errorCode(error) ?? errorMessage(error));
}

/** A gateway is accepted only once there is a route to it. */
function directFirst(a: KernelRoute, b: KernelRoute): number {
  const hasGateway = ({ hops }: KernelRoute): number =>
    Number(hops.some(({ gateway }) => gateway.length > 0));
  return hasGateway(a) - hasGateway(b);
}

/** A number among those of the node that has added the rule. */
function ownerOf({ table = 0, suppressGroup = table }: Rule): number {
  return suppressGroup;
}

/** The rules of each RLOC come first (uplinks.ts), then the one for the main table, and then the rest (bypass.ts). */
function rankOf({ mark, sourcePorts, destinationPorts, source, suppressGroup }: Rule): number {
  if (source && (mark || sourcePorts || destinationPorts)) return mark === Mark.fragmenting ? 0 : 1;
  return suppressGroup ? 2 : 3;
}

/** Whether a killed node with another state directory has left the rule, where it would override `wanted`. */
function isAbandoned(rule: Rule, wanted: readonly Rule[], groups: readonly number[]): boolean {
  const { source } = rule;
  if (rankOf(rule) > 1)
    return wanted.length > 0 && !groups.includes(ownerOf(rule) - (ownerOf(rule) % TABLES));
  return wanted.some((each) => rankOf(each) <= 1 && source && each.source && sameEid(each.source, source));
}

/** The rules to add and then to remove, so that one family's rules are the wanted ones, in the order of their ranks. */
function ruleChanges(
  present: readonly Rule[],
  wanted: readonly Rule[],
): { add: readonly Rule[]; remove: readonly Rule[] } {
  const sorted = wanted.toSorted((a, b) => rankOf(a) - rankOf(b));
  const presentKeys = new Set(present.map(ruleKey));
  const wantedKeys = new Set(wanted.map(ruleKey));
  const add = sorted.filter((rule) => !presentKeys.has(ruleKey(rule)));
  const ranks = [...present.filter((rule) => wantedKeys.has(ruleKey(rule))), ...add].map(rankOf);
  const staysInOrder = ranks.every((rank, index) => rank >= (ranks[index - 1] ?? 0));
  return staysInOrder
    ? { add, remove: present.filter((rule) => !wantedKeys.has(ruleKey(rule))) }
    : { add: sorted, remove: present };
}

/**
 * The routing tables and the rules that belong to one node. Their numbers follow from its state directory, so a
 * node takes over what it left when it was killed, and two nodes on one machine keep apart.
 */
export class OwnTables {
  /** The number of the first table. It is also the node's interface group. */
  readonly first: number;
  private readonly filled = new Set<number>();

  constructor(
    private readonly libc: Libc,
    stateDir: string,
  ) {
    this.first = FIRST_TABLE + numberFor(stateDir) * TABLES;
  }

  /**
   * Makes the kernel have these and no others, adding before it removes. Returns what has failed.
   * @param groups those of the machine's interfaces
   */
  set(routes: readonly KernelRoute[], rules: readonly Rule[], groups: readonly number[] = []): string[] {
    const { libc } = this;
    const problems = new Set<string>();
    const attempt = (what: string, change: () => void): void => {
      try {
        change();
      } catch (error) {
        problems.add(`cannot ${what}: ${causeOf(error)}`);
      }
    };
    const all = listOwnRules(libc).filter(({ priority }) => priority === LAST_PRIORITY);
    const presentRules = all.filter((rule) => this.owns(ownerOf(rule)) || isAbandoned(rule, rules, groups));
    const tables = new Set(this.filled);
    for (const { table } of [...presentRules, ...rules, ...routes])
      if (table && table >= FIRST_TABLE) tables.add(table);
    // The second table of a bypass may have routes and no rule.
    for (const { suppressGroup } of presentRules) if (suppressGroup) tables.add(suppressGroup + 1);
    for (const table of tables) if (this.owns(table)) this.filled.add(table);
    const present = new Map(
      [...tables].flatMap((table) => [...listRoutes(libc, table)]).map((route) => [routeKey(route), route]),
    );
    // Of several routes with one key, the first is the preferred one.
    const wanted = new Map(routes.toReversed().map((route) => [routeKey(route), route]));
    for (const route of [...wanted.values()].sort(directFirst)) {
      const former = present.get(routeKey(route));
      if (!former || !sameRoute(former, route))
        attempt(`add a route to table ${route.table}`, () => addRoute(libc, route, true));
    }
    for (const domain of [Domain.ipv4, Domain.ipv6]) {
      const inFamily = (list: readonly Rule[]): Rule[] => list.filter((rule) => rule.domain === domain);
      const { add, remove } = ruleChanges(inFamily(presentRules), inFamily(rules));
      for (const rule of add) attempt("add a routing rule", () => addRule(libc, rule, true));
      for (const rule of remove) attempt("remove a routing rule", () => removeRule(libc, rule));
    }
    for (const [key, route] of present)
      if (!wanted.has(key))
        attempt(`remove a route from table ${route.table}`, () => removeRoute(libc, route));
    return [...problems];
  }

  owns(table: number | undefined): table is number {
    return table !== undefined && table >= this.first && table < this.first + TABLES;
  }
}
