import { createHash } from "node:crypto";
import { errorCode, errorMessage } from "../errors.ts";
import type { Libc } from "./libc.ts";
import { addRoute, type KernelRoute, listRoutes, removeRoute, routeKey, sameRoute } from "./routes.ts";
import { addRule, listOwnRules, type Rule, removeRule, ruleKey } from "./rules.ts";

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

  /** Makes the kernel have these and no others, adding before it removes. Returns what has failed. */
  set(routes: readonly KernelRoute[], rules: readonly Rule[]): string[] {
    const { libc } = this;
    const problems = new Set<string>();
    const attempt = (what: string, change: () => void): void => {
      try {
        change();
      } catch (error) {
        problems.add(`cannot ${what}: ${causeOf(error)}`);
      }
    };
    const presentRules = listOwnRules(libc).filter(({ table, suppressGroup }) =>
      this.owns(suppressGroup ?? table),
    );
    for (const { table } of [...presentRules, ...rules, ...routes])
      if (this.owns(table)) this.filled.add(table);
    const present = new Map(
      [...this.filled]
        .flatMap((table) => [...listRoutes(libc, table)])
        .map((route) => [routeKey(route), route]),
    );
    // Of several routes with one key, the kernel uses the first.
    const wanted = new Map(routes.toReversed().map((route) => [routeKey(route), route]));
    for (const route of [...wanted.values()].sort(directFirst)) {
      const former = present.get(routeKey(route));
      if (!former || !sameRoute(former, route))
        attempt(`add a route to table ${route.table}`, () => addRoute(libc, route, true));
    }
    const [presentKeys, wantedKeys] = [presentRules, rules].map((list) => new Set(list.map(ruleKey)));
    for (const rule of rules)
      if (!presentKeys?.has(ruleKey(rule))) attempt("add a routing rule", () => addRule(libc, rule));
    for (const rule of presentRules)
      if (!wantedKeys?.has(ruleKey(rule))) attempt("remove a routing rule", () => removeRule(libc, rule));
    for (const [key, route] of present)
      if (!wanted.has(key))
        attempt(`remove a route from table ${route.table}`, () => removeRoute(libc, route));
    return [...problems];
  }

  owns(table: number | undefined): table is number {
    return table !== undefined && table >= this.first && table < this.first + TABLES;
  }
}
