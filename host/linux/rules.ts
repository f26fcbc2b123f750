/** The kernel's policy rules, which choose the routing table for a packet. */

import { concatBytes } from "@noble/hashes/utils.js";
import { type Eid, eidKey, ipEid } from "../../wire/eid.ts";
import type { Libc } from "./libc.ts";
import { attribute, dump, Flag, integerOf, readAttributes, request, textOf, unless } from "./netlink.ts";
import { RouteProtocol } from "./routes.ts";
import { Domain, integers } from "./socket.ts";

const Request = { newRule: 32, deleteRule: 33, getRule: 34 } as const;
const Field = {
  source: 2,
  inputDevice: 3,
  priority: 6,
  mark: 10,
  suppressGroup: 13,
  table: 15,
  protocol: 21,
  sourcePorts: 23,
  destinationPorts: 24,
} as const;
const Action = { lookUp: 1, unreachable: 7 } as const;

const HEADER_SIZE = 12;
const NONE = new Uint8Array();

/**
 * The last priority before the main table's rule. Rules of one priority are tried in the order in which they were
 * added, so every rule that the operator has added comes before the node's.
 */
export const LAST_PRIORITY = 32_765;

export interface Rule {
  readonly domain: number;
  readonly priority: number;
  /** Without one, the packet is rejected. */
  readonly table?: number | undefined;
  readonly source?: Eid | undefined;
  /** `lo` stands for the packets that this machine sends. */
  readonly inputDevice?: string | undefined;
  readonly mark?: number | undefined;
  /** Both are made by `portRange`. */
  readonly sourcePorts?: number | undefined;
  readonly destinationPorts?: number | undefined;
  /** A route through a device of this group does not count, and the next rule is tried. */
  readonly suppressGroup?: number | undefined;
}

export function portRange(first: number, last: number): number {
  return ((last << 16) | first) >>> 0;
}

export function ruleKey(rule: Rule): string {
  const { domain, priority, table, source, inputDevice, sourcePorts, destinationPorts, suppressGroup } = rule;
  return [
    domain,
    priority,
    table,
    inputDevice,
    sourcePorts,
    destinationPorts,
    suppressGroup,
    rule.mark,
    source && eidKey(source),
  ].join();
}

function describeRule(rule: Rule): Uint8Array {
  const { domain, source, inputDevice, table } = rule;
  const numbers = ["priority", "table", "mark", "sourcePorts", "destinationPorts", "suppressGroup"] as const;
  return concatBytes(
    Uint8Array.of(domain, 0, source?.length ?? 0, 0, 0, 0, 0, table ? Action.lookUp : Action.unreachable),
    integers(0),
    source ? attribute(Field.source, source.bytes) : NONE,
    inputDevice ? attribute(Field.inputDevice, Buffer.from(`${inputDevice}\0`)) : NONE,
    ...numbers.map((name) => (rule[name] ? attribute(Field[name], integers(rule[name])) : NONE)),
  );
}

/** With `again`, it is added after the others of its priority even if the kernel has it. */
export function addRule(libc: Libc, rule: Rule, again = false): void {
  const protocol = attribute(Field.protocol, Uint8Array.of(RouteProtocol.own));
  unless("EEXIST", () =>
    request(libc, Request.newRule, Flag.create | (again ? 0 : Flag.exclusive), describeRule(rule), protocol),
  );
}

/** Of two equal rules, it removes the first. */
export function removeRule(libc: Libc, rule: Rule): void {
  unless("ENOENT", () => request(libc, Request.deleteRule, 0, describeRule(rule)));
}

/** The rules that nodes of this program have added, in the kernel's order. */
export function listOwnRules(libc: Libc): Rule[] {
  const rules: Rule[] = [];
  for (const body of dump(libc, Request.getRule, new Uint8Array(HEADER_SIZE))) {
    const [domain = 0, , length = 0] = body;
    const values = readAttributes(body.subarray(HEADER_SIZE));
    if (values.get(Field.protocol)?.[0] !== RouteProtocol.own) continue;
    if (domain !== Domain.ipv4 && domain !== Domain.ipv6) continue;
    const number = (type: number): number | undefined => integerOf(values.get(type)) || undefined;
    const source = values.get(Field.source);
    rules.push({
      domain,
      priority: number(Field.priority) ?? 0,
      table: number(Field.table),
      source: source && ipEid(0, source, length),
      inputDevice: textOf(values.get(Field.inputDevice)) || undefined,
      mark: number(Field.mark),
      sourcePorts: number(Field.sourcePorts),
      destinationPorts: number(Field.destinationPorts),
      suppressGroup: number(Field.suppressGroup),
    });
  }
  return rules;
}
