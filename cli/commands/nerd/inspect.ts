import { fileCause } from "../../../host/errors.ts";
import { COLUMNS } from "../../../nerd/authority/csv.ts";
import { type NerdFile, readSigned, readUnverified } from "../../../nerd/format/signed-file.ts";
import { Trust } from "../../../nerd/format/trust.ts";
import { describeRecord } from "../../../wire/describe.ts";
import { type JsonOption, print, printEither, printJson } from "../../output.ts";
import { withProgress } from "./progress.ts";

/** Reads a file with progress, and with its name in any error. */
export function reading<T>(
  path: string,
  read: (progress: (share: number) => void) => Promise<T>,
): Promise<T> {
  return withProgress((show) => read((share) => show(`reading ${path}`, share))).catch((error: unknown) => {
    throw new Error(`${path}: ${fileCause(error)}`);
  });
}

/**
 * Reads a file and checks its signature against the certificate inside it. It does not check whether that
 * certificate is trusted.
 */
export function readIntact(path: string): Promise<NerdFile> {
  return reading(path, (progress) => readSigned(path, () => undefined, progress));
}

export function summaryOf({ header, table }: NerdFile): string {
  const since = header.oldVersion === undefined ? "" : `, changes since ${header.oldVersion}`;
  return `${header.name} version ${header.version}${since}, ${table.entries} ${table.entries === 1 ? "entry" : "entries"}`;
}

export async function verify(
  path: string,
  options: JsonOption & { anchor: string; crl?: string },
): Promise<void> {
  const trust = new Trust(options);
  const file = await reading(path, (progress) =>
    readSigned(path, ({ name }, { signatory }) => trust.check(signatory, name, Date.now()), progress),
  );
  const { digest, signatory } = file.signature;
  const expires = new Date(signatory.certificate.validTo).toISOString();
  await printEither(
    options,
    { valid: true, ...file.header, entries: file.table.entries, digest, expires },
    () => [
      `${path} is valid: ${summaryOf(file)}, signed with ${digest} by a certificate that expires ${expires}`,
    ],
  );
}

export async function dump(path: string, { json }: JsonOption): Promise<void> {
  const file = await reading(path, (progress) => readUnverified(path, progress));
  if (!json) await print(`# ${summaryOf(file)}`, COLUMNS.join());
  for (const record of file.table.records()) {
    const { eid, locators: all } = describeRecord(record);
    const locators = all.map(({ address, priority, weight }) => ({ address, priority, weight }));
    if (json) await printJson({ eid, locators });
    else if (locators.length === 0) await print(`${eid},,,`);
    else await print(...locators.map((locator) => [eid, ...Object.values(locator)].join()));
  }
}
