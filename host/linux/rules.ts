/** Policy rules that tie what arrives on a device to one routing table. */

import { concatBytes } from "@noble/hashes/utils.js";
import type { Libc } from "./libc.ts";
import { attribute, Flag, request, unless } from "./netlink.ts";
import { integers } from "./socket.ts";

const Request = { newRule: 32, deleteRule: 33 } as const;
const Rule = { inputDevice: 3, priority: 6, table: 15 } as const;
const Action = { lookUp: 1, unreachable: 7 } as const;

/**
 * Ahead of the main table's rule (32766), and of the rules that `ip rule add` numbers downwards from there.
 */
const PRIORITY = 4341;

/**
 * Two rules for packets that arrive on `device`. The first looks them up in `table`. The second rejects those
 * that have no route there, which the main table would otherwise send back into the tunnel.
 */
function describeRules(domain: number, device: string, table: number): Uint8Array[] {
  const rule = (action: number, priority: number, ...more: Uint8Array[]): Uint8Array =>
    concatBytes(
      Uint8Array.of(domain, 0, 0, 0, 0, 0, 0, action),
      integers(0),
      attribute(Rule.inputDevice, Buffer.from(`${device}\0`)),
      attribute(Rule.priority, integers(priority)),
      ...more,
    );
  return [
    rule(Action.lookUp, PRIORITY, attribute(Rule.table, integers(table))),
    rule(Action.unreachable, PRIORITY + 1),
  ];
}

export function addRules(libc: Libc, domain: number, device: string, table: number): void {
  for (const rule of describeRules(domain, device, table))
    unless("EEXIST", () => request(libc, Request.newRule, Flag.create | Flag.exclusive, rule));
}

export function removeRules(libc: Libc, domain: number, device: string, table: number): void {
  for (const rule of describeRules(domain, device, table))
    unless("ENOENT", () => request(libc, Request.deleteRule, 0, rule));
}
