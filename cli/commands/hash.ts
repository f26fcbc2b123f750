import { type HashName, type LookupLength, PullHash } from "../../decent/pull/hash.ts";
import { setName } from "../../decent/pull/pull-directory.ts";
import { formatEid, parseEid } from "../../wire/eid-text.ts";
import { TextError } from "../../wire/ip.ts";
import { type JsonOption, print, printJson, table } from "../output.ts";

interface HashOptions extends JsonOption {
  readonly config?: string;
  readonly modulus?: number;
  readonly hashMask?: number;
  readonly lookupLength?: readonly LookupLength[];
  readonly hash?: HashName;
}

export async function hash(texts: readonly string[], options: HashOptions): Promise<void> {
  const file = options.config
    ? (await import("../pull-settings.ts")).loadPullSettings(options.config).pull
    : undefined;
  const modulus = options.modulus ?? file?.modulus;
  if (!modulus)
    throw new TextError("give the number of sets with --modulus N, or a configuration with -c FILE");
  const hasher = new PullHash({
    modulus,
    hash: options.hash ?? file?.hash ?? "rfc9962",
    hashMask: options.hashMask ?? file?.hashMask,
    lookupLengths: [...(file?.lookupLengths ?? []), ...(options.lookupLength ?? [])],
  });
  const rows = texts.map(parseEid).map((eid) => {
    const string = hasher.stringOf(eid);
    const index = hasher.indexOf(string);
    const name = file && setName(index, file.domain);
    return {
      eid: formatEid(eid),
      string: new TextDecoder().decode(string),
      index,
      name,
      sets: hasher.setsOf(eid),
    };
  });
  if (options.json) {
    for (const row of rows) await printJson(row);
    return;
  }
  const cells = rows.map(({ eid, string, index, name, sets }) => {
    const where = modulus > 1 && sets.length === modulus ? "all" : sets.join(", ");
    return [eid, string, String(index), ...(name ? [name] : []), where];
  });
  await print(...table([["EID", "STRING", "INDEX", ...(file ? ["NAME"] : []), "REGISTERS WITH"], ...cells]));
}
