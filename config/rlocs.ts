/** The `rloc` key: this router's own addresses, each written out or taken from an interface. */

import type { RlocSetting } from "../peer/rloc-setting.ts";
import { formatRloc, possibleAddresses } from "../peer/rloc-setting.ts";
import { type Ip, ipKey } from "../wire/ip.ts";
import { type Builder, itemsOf } from "./builder.ts";
import type { RawFile } from "./schema.ts";
import type { Path } from "./source.ts";

const MAX_RLOCS = 16;

type RawRloc = NonNullable<NonNullable<RawFile["rloc"]>[number]>;

function buildRloc(builder: Builder, raw: RawRloc, at: Path): RlocSetting | undefined {
  const { family, priority = 1, weight = 100 } = raw;
  if (raw.address && raw.interface)
    builder.source.error([...at, "interface"], "give either an address or an interface, and not both", "key");
  const path = [...at, raw.interface ? "interface" : "address"];
  const own = raw.interface ?? raw.address;
  if (!builder.source.hasErrorAt([...at, "interface"]))
    builder.required(own, path, "give one of this router's own addresses, or an interface");
  if (!own) return undefined;
  if (typeof own === "string") return { address: undefined, interface: own, family, priority, weight, path };
  builder.forbid(raw, ["family"], at, "this has no effect without an interface; remove it");
  return { address: own, interface: undefined, family: undefined, priority, weight, path };
}

/** Most preferred first. */
export function buildRlocs(builder: Builder, raw: RawFile["rloc"]): RlocSetting[] {
  builder.required(
    raw?.length || undefined,
    ["rloc"],
    "give this router's own address or uplink, such as rloc: 192.0.2.1 or rloc: wan0",
  );
  if ((raw?.length ?? 0) > MAX_RLOCS)
    builder.source.error(["rloc"], `there are too many; list at most ${MAX_RLOCS}`);
  const isNew = builder.unique();
  const rlocs = itemsOf(raw, ["rloc"]).flatMap(([item, at]) => {
    const rloc = buildRloc(builder, item, at);
    const isNewIn = (ip: Ip): boolean =>
      rloc !== undefined && isNew(`${rloc.interface} ${ipKey(ip)}`, at, formatRloc(rloc));
    return rloc && possibleAddresses([rloc]).every(isNewIn) ? [rloc] : [];
  });
  return rlocs.sort((a, b) => a.priority - b.priority);
}
