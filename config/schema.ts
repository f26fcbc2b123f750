/**
 * The keys of the file and the form of each value. Everything is optional here, so that the valid parts of a
 * faulty file can still be checked against each other. `build.ts` says what is required.
 */

import type { z } from "zod";
import { HASH_NAMES } from "../decent/pull/hash.ts";
import { MAX_REGISTRANTS } from "../mapserver/limits.ts";
import { SCSP_ALGORITHMS } from "../mapserver/scsp/authentication.ts";
import { MAX_GROUP_ID } from "../mapserver/scsp/scsp-server.ts";
import { parseEid } from "../wire/eid-text.ts";
import { SEC_MODES } from "../wire/otk.ts";
import { asText, list, map, scalar, section } from "./forms.ts";
import { baseUri, listenAddress } from "./nerd-values.ts";
import * as values from "./values.ts";

export const ALGORITHM_NAMES = ["hmac-sha-1", "hmac-sha-256", "hmac-sha-256-hkdf"] as const;

const HTTP_PORT = 8342;

const { count } = values;
const rate = scalar(values.countOrOff);
const text = scalar(asText);
const boolean = scalar(values.boolean);
const duration = scalar(values.duration);
const byte = scalar(values.integer(0, 255));
const eid = scalar(parseEid);
const addresses = list(scalar(values.routerAddress));
const routers = list(scalar(values.peerName));
const table = scalar(values.integer(1, 0x7fffffff));
const device = scalar(values.deviceName);

const secret = { key: text, "key-file": text, "key-env": text, "key-id": scalar(values.keyId) };
const keyed = { ...secret, keys: list(section(secret)), algorithm: scalar(values.choice(ALGORITHM_NAMES)) };

const sites = list(
  section({ name: text, ...keyed, prefixes: list(eid), legacy: boolean, "max-registrations": scalar(count) }),
);
const eids = list(
  section(
    {
      prefix: eid,
      ttl: scalar(values.ttl),
      "proxy-reply": boolean,
      merge: boolean,
      interface: device,
      discover: boolean,
    },
    "prefix",
  ),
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
  interface: device,
  "multicast-ttl": scalar(values.integer(1, 255)),
};
const GROUP_KEYS = { group: scalar(values.group), seeds: routers, ...MEMBER_KEYS };
export const PUSH_KEYS = { ...GROUP_KEYS, member: boolean };
export const PULL_KEYS = {
  domain: scalar(values.domain),
  modulus: scalar(values.integer(1, values.MAX_MODULUS)),
  "lookup-lengths": map(text, "this takes ranges with their lengths; write {10.0.0.0/8: 24}"),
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
  rloc: list(
    section(
      {
        address: scalar(values.addressOrInterface),
        interface: device,
        family: scalar(values.choice(["ipv4", "ipv6"])),
        priority: byte,
        weight: byte,
      },
      "address",
    ),
  ),
  "state-dir": text,
  sites,
  eids,
  "import-table": table,
  decent: section({ mode: scalar(values.choice(["push", "pull"])), ...PUSH_KEYS, ...PULL_KEYS, ...DNS_KEYS }),
  layers: list(section({ name: text, ...GROUP_KEYS, ...DNS_KEYS, sites, eids, pubsub, scsp })),
  pubsub,
  scsp,
  "lisp-sec": section({
    ...secret,
    keys: keyed.keys,
    mode: scalar(values.choice(SEC_MODES)),
    "clear-otk-from": addresses,
  }),
  dncp: section({
    ...secret,
    keys: keyed.keys,
    peers: routers,
    interface: device,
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
      device,
      instance: scalar(values.integer(0, 0xffffffff)),
      routes: list(eid),
      table,
      "export-table": table,
      mtu: scalar(values.integer(1280, 65_000)),
      strict: boolean,
      pitr: boolean,
      petr: boolean,
      "use-petr": addresses,
      "native-interface": device,
    }),
  ),
  "rloc-probe": section(
    { enabled: boolean, interval: duration, timeout: duration, tries: scalar(values.integer(1, 10)) },
    "enabled",
  ),
  "map-servers": routers,
  "map-resolvers": routers,
  "dns-servers": DNS_KEYS["dns-servers"],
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
    hosts: scalar(count),
  }),
});

export type RawFile = NonNullable<z.output<typeof FILE>>;
export type RawDecent = NonNullable<RawFile["decent"]>;
export type RawSite = NonNullable<NonNullable<RawFile["sites"]>[number]>;
export type RawSecret = NonNullable<NonNullable<RawSite["keys"]>[number]>;
export type RawKeyed = Pick<RawSite, keyof typeof keyed>;
