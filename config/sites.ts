import { type Site, Sites } from "../mapserver/sites.ts";
import { Algorithm } from "../wire/auth.ts";
import { eidKey, isGroupEid, isIpEid } from "../wire/eid.ts";
import { formatEid } from "../wire/eid-text.ts";
import { DEFAULT_TTL, type EidOptions } from "../xtr/etr/local-eid.ts";
import { type Builder, itemsOf } from "./builder.ts";
import { buildKeys } from "./keys.ts";
import type { RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

export const MERGE_NEEDS_PROXY = "only a Map-Server knows the merged locators, so it must reply; remove this";

/** `foreignServers`: the node registers with Map-Servers that are not LISP-Decent's. */
export function buildSites(
  builder: Builder,
  raw: RawFile["sites"],
  path: Path,
  foreignServers: boolean,
): Site[] {
  const isNewName = builder.unique();
  const isNewPrefix = builder.unique();
  return itemsOf(raw, path).map(([site, at]) => {
    const name = builder.required(site.name, [...at, "name"], "give the site a name for logs and messages");
    if (name) isNewName(name, [...at, "name"], `the name "${name}"`);
    builder.required(
      site.prefixes?.length || undefined,
      [...at, "prefixes"],
      "list what the site may register",
    );
    const prefixes = itemsOf(site.prefixes, [...at, "prefixes"])
      .filter(([prefix, where]) => isNewPrefix(eidKey(prefix), where, formatEid(prefix)))
      .map(([prefix]) => prefix);
    const legacy = site.legacy ?? false;
    // An RFC 6830 Map-Server may know nothing but SHA-1.
    const defaultAlgorithm = legacy && foreignServers ? Algorithm.sha1 : Algorithm.sha256;
    return {
      name: name ?? "",
      prefixes,
      legacy,
      maxRegistrations: site["max-registrations"],
      ...buildKeys(builder, site, at, { legacy, defaultAlgorithm }),
    };
  });
}

/** Whether some site's prefixes failed to parse. If so, we cannot tell whether an EID is under no site. */
function sitesAreIncomplete(builder: Builder, raw: RawFile["sites"], path: Path): boolean {
  if (!raw) return builder.source.hasErrorAt(path);
  return raw.some((site) => !site?.prefixes || site.prefixes.includes(undefined));
}

export function buildEids(
  builder: Builder,
  raw: Pick<RawFile, "sites" | "eids">,
  path: Path,
  sites: readonly Site[],
): [EidOptions, Path][] {
  const table = new Sites(sites);
  const isNew = builder.unique();
  const incomplete = sitesAreIncomplete(builder, raw.sites, [...path, "sites"]);
  return itemsOf(raw.eids, [...path, "eids"]).flatMap(([item, at]): [EidOptions, Path][] => {
    const where = [...at, "prefix"];
    const eid = builder.required(item.prefix, where, "give the EID-prefix to register");
    if (!eid || !isNew(eidKey(eid), where, formatEid(eid))) return [];
    const site = table.ownerOf(eid);
    if (site?.membership)
      builder.source.error(where, "the node registers its own group by itself; remove this");
    if (!site && !incomplete) {
      builder.source.error(where, `${formatEid(eid)} is under no site; add a prefix that covers it to sites`);
    }
    if (item.discover) {
      builder.required(item.interface, [...at, "interface"], "name the interface on which to discover hosts");
      if (!isIpEid(eid))
        builder.source.error(
          [...at, "discover"],
          "hosts are discovered only in an IPv4 or IPv6 prefix; remove this",
        );
    }
    // Each site that a host may move to has the prefix, so they all register it together.
    const merge = item.merge ?? item.discover ?? false;
    if (merge && item["proxy-reply"] === false)
      builder.source.error([...at, "proxy-reply"], MERGE_NEEDS_PROXY);
    else if (isGroupEid(eid)) {
      builder.forbid(
        item,
        ["merge", "proxy-reply"],
        at,
        "this has no effect on a group, which has both; remove it",
      );
    }
    return [
      [
        {
          eid,
          ttl: item.ttl ?? DEFAULT_TTL,
          proxyReply: item["proxy-reply"] ?? true,
          merge,
          discover: item.discover,
          interface: item.interface,
        },
        at,
      ],
    ];
  });
}
