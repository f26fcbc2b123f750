/**
 * The keys of the file and the form of each value. Everything is optional here, so that what is
 * right in a faulty file can still be checked as a whole; `build.ts` says what is required.
 */

import { z } from "zod";
import { HASH_NAMES } from "../decent/pull/hash.ts";
import { MAX_REGISTRANTS } from "../mapserver/room.ts";
import { SCSP_ALGORITHMS } from "../mapserver/scsp/authentication.ts";
import { MAX_GROUP_ID } from "../mapserver/scsp/sync.ts";
import { parseEid } from "../wire/eid-text.ts";
import { TextError } from "../wire/ip.ts";
import { SEC_MODES } from "../wire/otk.ts";
import { baseUri, listenAddress } from "./nerd-values.ts";
import * as values from "./values.ts";

export const ALGORITHM_NAMES = ["hmac-sha-1", "hmac-sha-256", "hmac-sha-256-hkdf"] as const;

const HTTP_PORT = 8342;

function isBlank(value: unknown): boolean {
  return value === null || value === "" || value === "~" || value === "null";
}

function asText(value: string): string {
  return value;
}

function scalar<T>(read: (text: string) => T) {
  const text = z.string({
    error: "this takes a single value; put it in double quotes if it starts with [ or {",
  });
  const transformed = text.transform((input, context) => {
    try {
      if (input.trim() === "")
        throw new TextError("this has no value; give one, in quotes if it starts with #");
      // An over-indented line continues the value above it, and its secret must not be quoted.
      if (read !== asText && /\bkey:/.test(input))
        throw new TextError("this runs on into a key; check the next line's indentation");
      return read(input);
    } catch (error) {
      if (!(error instanceof TextError)) throw error;
      context.addIssue({ code: "custom", message: error.message, params: { meant: error.meant } });
      return z.NEVER;
    }
  });
  return z.preprocess((value) => (value === null ? "" : value), transformed.optional()).optional();
}

/** A list of one may be written as its item. */
function list<T extends z.ZodType>(item: T) {
  const wrap = (value: unknown): unknown => (isBlank(value) ? [] : Array.isArray(value) ? value : [value]);
  return z.preprocess(wrap, z.array(item)).optional();
}

function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, i) => i);
  for (const [i, letter] of [...a].entries()) {
    const next = [i + 1];
    for (const [j, other] of [...b].entries()) {
      next.push(
        Math.min((row[j] ?? 0) + Number(letter !== other), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1),
      );
    }
    row = next;
  }
  return row.at(-1) ?? 0;
}

/** What to tell the author of an unknown key, given the known ones as `section` lists them. */
export function adviceOn(key: string, known: string): string {
  const typed = key.toLowerCase().replaceAll("_", "-").slice(0, 40);
  const [closest] = known.split(", ").sort((a, b) => distance(typed, a) - distance(typed, b));
  return closest && distance(typed, closest) <= 2
    ? `did you mean ${closest}?`
    : `remove it, or use one of: ${known}`;
}

/** With `shorthand`, a single value stands for a map with that one key. */
function section<Shape extends z.core.$ZodShape>(shape: Shape, shorthand?: keyof Shape) {
  const known = Object.keys(shape).join(", ");
  const error = (issue: { code?: string }): string =>
    issue.code === "unrecognized_keys" ? known : `this takes "key: value" pairs; use: ${known}`;
  const expand = (value: unknown): unknown => {
    if (shorthand && (typeof value === "string" || value === null)) return { [shorthand]: value };
    return isBlank(value) ? {} : value;
  };
  return z.preprocess(expand, z.strictObject(shape, { error }).optional()).optional();
}

const count = values.integer(1, 1_000_000_000);
const rate = scalar((value) => (/^(off|false)$/i.test(value) ? Number.POSITIVE_INFINITY : count(value)));
const text = scalar(asText);
const boolean = scalar(values.boolean);
const duration = scalar(values.duration);
const byte = scalar(values.integer(0, 255));
const eid = scalar(parseEid);
const routers = list(scalar(values.routerAddress));

const secret = { key: text, "key-file": text, "key-env": text, "key-id": scalar(values.keyId) };
const keyed = { ...secret, keys: list(section(secret)), algorithm: scalar(values.choice(ALGORITHM_NAMES)) };

const sites = list(
  section({ name: text, ...keyed, prefixes: list(eid), legacy: boolean, "max-registrations": scalar(count) }),
);
const eids = list(
  section({ prefix: eid, ttl: scalar(values.ttl), "proxy-reply": boolean, merge: boolean }, "prefix"),
);

const pubsub = section({ ...keyed, subscribe: list(eid) });

const scsp = section({
  ...keyed,
  algorithm: scalar(values.choice(SCSP_ALGORITHMS)),
  peers: routers,
  "group-id": scalar(values.integer(1, MAX_GROUP_ID)),
});

export const MEMBER_KEYS = {
  ...keyed,
  legacy: boolean,
  interface: scalar(values.deviceName),
  "multicast-ttl": scalar(values.integer(1, 255)),
};
const GROUP_KEYS = { group: scalar(values.group), seeds: routers, ...MEMBER_KEYS };
export const PUSH_KEYS = { ...GROUP_KEYS, member: boolean };
export const PULL_KEYS = {
  domain: scalar(values.domain),
  modulus: scalar(values.integer(1, values.MAX_MODULUS)),
  "lookup-lengths": z
    .preprocess(
      (value) => (isBlank(value) ? {} : value),
      z.record(z.string(), text, { error: "this takes ranges with their lengths; write {10.0.0.0/8: 24}" }),
    )
    .optional(),
  "hash-mask": scalar(values.hashMask),
  hash: scalar(values.choice(HASH_NAMES)),
};
export const DNS_KEYS = {
  "dns-servers": list(scalar(values.dnsServer)),
  "dns-refresh": duration,
  "require-dnssec": boolean,
};

const nerd = section({
  databases: list(
    section({
      name: scalar(values.domain),
      sources: list(scalar(baseUri)),
      anchor: text,
      crl: text,
      instance: scalar(values.integer(0, 0xffffffff)),
      poll: duration,
      "max-changes": scalar(count),
      "max-megabytes": scalar(count),
    }),
  ),
  serve: scalar(listenAddress),
});

export const FILE = section({
  rloc: list(section({ address: scalar(values.routerAddress), priority: byte, weight: byte }, "address")),
  "state-dir": text,
  sites,
  eids,
  decent: section({ mode: scalar(values.choice(["push", "pull"])), ...PUSH_KEYS, ...PULL_KEYS, ...DNS_KEYS }),
  layers: list(section({ name: text, ...GROUP_KEYS, ...DNS_KEYS, sites, eids, pubsub, scsp })),
  pubsub,
  scsp,
  "lisp-sec": section({
    ...secret,
    keys: keyed.keys,
    mode: scalar(values.choice(SEC_MODES)),
    "clear-otk-from": routers,
  }),
  dncp: section({
    ...secret,
    keys: keyed.keys,
    peers: routers,
    interface: scalar(values.deviceName),
    trust: scalar(values.choice(["psk", "pki", "consensus"])),
    cert: text,
    "cert-key": text,
    ca: text,
    trusted: list(scalar(values.fingerprint)),
    "first-use": boolean,
    "read-only": boolean,
  }),
  nerd,
  tunnel: list(
    section({
      device: scalar(values.deviceName),
      instance: scalar(values.integer(0, 0xffffffff)),
      routes: list(eid),
      table: scalar(values.integer(1, 0x7fffffff)),
      mtu: scalar(values.integer(1280, 65_000)),
      pitr: boolean,
      petr: boolean,
      "use-petr": routers,
      "native-interface": scalar(values.deviceName),
    }),
  ),
  "rloc-probe": section(
    { enabled: boolean, interval: duration, timeout: duration, tries: scalar(values.integer(1, 10)) },
    "enabled",
  ),
  "map-servers": routers,
  "map-resolvers": routers,
  "register-interval": duration,
  "registration-timeout": duration,
  mtu: scalar(values.integer(576, 65_535)),
  http: scalar((value) => listenAddress(value, HTTP_PORT)),
  limits: section({
    "per-source-rate": rate,
    "reply-bytes": rate,
    registrations: scalar(count),
    "site-registrations": scalar(count),
    members: scalar(values.integer(1, MAX_REGISTRANTS)),
    "cache-entries": scalar(count),
    subscriptions: scalar(count),
  }),
});

export type RawFile = NonNullable<z.output<typeof FILE>>;
export type RawDecent = NonNullable<RawFile["decent"]>;
export type RawSite = NonNullable<NonNullable<RawFile["sites"]>[number]>;
export type RawSecret = NonNullable<NonNullable<RawSite["keys"]>[number]>;
export type RawKeyed = Pick<RawSite, keyof typeof keyed>;
