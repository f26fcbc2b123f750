import type { TrustView } from "../../decent/dncp/trust.ts";
import { askAll } from "../client.ts";
import { type ConfigOption, type JsonOption, print, printEither, printJson, table } from "../output.ts";

type Options = ConfigOption & JsonOption;

export async function list({ config, json }: Options): Promise<void> {
  const rows = await askAll<TrustView>(config, { command: "trust", action: "list" });
  if (json) for (const row of rows) await printJson(row);
  else
    await print(
      ...table([
        ["NAME", "VERDICT", "ADDRESSES", "FINGERPRINT"],
        ...rows.map((row) => [
          row.name || "-",
          row.verdict,
          row.addresses.join(", ") || "-",
          row.fingerprint,
        ]),
      ]),
    );
}

export async function decide(action: "allow" | "deny", who: string, options: Options): Promise<void> {
  for (const row of await askAll<TrustView>(options.config, { command: "trust", action, who })) {
    if (action === "allow" && row.verdict.endsWith("distrust"))
      throw new Error(
        `this node now allows ${row.fingerprint}, but another member denies it, which outranks that; allow it there too`,
      );
    const rest = action === "allow" ? "" : " Change every shared key that it held.";
    await printEither(options, row, () => [
      `${action === "allow" ? "Allowed" : "Denied"} ${row.name ? `${row.name}, ` : ""}${row.fingerprint}.${rest}`,
    ]);
  }
}

export async function window(duration: number, options: Options): Promise<void> {
  await askAll(options.config, { command: "trust", action: "window", duration });
  await printEither(options, { seconds: duration / 1000 }, () => [
    `The first unknown node to connect here within ${duration / 1000} s will be trusted.`,
  ]);
}
