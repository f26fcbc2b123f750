import { resolve } from "node:path";
import { errorMessage, fileCause } from "../../../host/errors.ts";
import { isClockUnset } from "../../../host/system/wall-clock.ts";
import { changesBetween } from "../../../nerd/format/changes.ts";
import { type Header, isNewer } from "../../../nerd/format/header.ts";
import { type Digest, Signer } from "../../../nerd/format/pkcs7.ts";
import { writeSigned } from "../../../nerd/format/signed-file.ts";
import { checkDates, checkName } from "../../../nerd/format/trust.ts";
import { TextError } from "../../../wire/ip.ts";
import { type JsonOption, printEither } from "../../output.ts";
import { tableFromCsv, tableFromNode } from "./input.ts";
import { readIntact, summaryOf } from "./inspect.ts";
import { withProgress } from "./progress.ts";

interface Options extends JsonOption {
  readonly config?: string;
  readonly instance?: number;
  readonly name: string;
  readonly dbVersion: number;
  readonly cert: string;
  readonly key: string;
  readonly digest: Digest;
  readonly changesFrom?: string;
  readonly output: string;
}

function checkUsage(csv: string | undefined, { config, instance, output, ...options }: Options): void {
  if ((csv === undefined) === (config === undefined))
    throw new TextError("give a CSV file, or -c with a running node's configuration, but not both");
  if (csv !== undefined && instance !== undefined)
    throw new TextError("--instance has no effect with a CSV file; remove it");
  const inputs = [csv, config, options.cert, options.key, options.changesFrom];
  if (inputs.some((input) => input !== undefined && resolve(input) === resolve(output)))
    throw new TextError(`-o: ${output} is one of the inputs; name another file`);
}

function signerFor({ cert, key, digest, name }: Options): Signer {
  const signer = new Signer(cert, key, digest);
  try {
    checkName(signer.certificate, name);
    checkDates(signer.certificate, Date.now());
  } catch (error) {
    const remedy = isClockUnset()
      ? "nothing is signed until it is set"
      : "routers would refuse the file, so use another";
    throw new TextError(`--cert: ${errorMessage(error)}; ${remedy}`);
  }
  return signer;
}

function checkOld(old: Header, { name, dbVersion, changesFrom }: Options): void {
  if (old.oldVersion !== undefined || old.name !== name)
    throw new TextError(`--changes-from: ${changesFrom} is not an entire database of ${name}; name one`);
  if (!isNewer(dbVersion, old.version))
    throw new TextError(`--db-version: ${changesFrom} has version ${old.version}; give a later one`);
}

export async function build(csv: string | undefined, options: Options): Promise<void> {
  const { config = "", instance = 0, name, dbVersion: version, changesFrom, output } = options;
  checkUsage(csv, options);
  const signer = signerFor(options);
  const old = changesFrom === undefined ? undefined : await readIntact(changesFrom);
  if (old) checkOld(old.header, options);
  const header = { name, version, oldVersion: old?.header.version };
  const { table, bytes } = await withProgress(async (show) => {
    const entire = await (csv === undefined
      ? tableFromNode(config, instance, show)
      : tableFromCsv(csv, show));
    const table = old ? await changesBetween(old.table, entire, async () => show("comparing")) : entire;
    show("signing and writing");
    const bytes = await writeSigned(output, { header, table }, signer).catch((error: unknown) => {
      throw new Error(`cannot write ${output}: ${fileCause(error)}`);
    });
    return { table, bytes };
  });
  await printEither(options, { file: output, ...header, entries: table.entries, bytes }, () => [
    `${output}: ${summaryOf({ header, table })}, ${bytes} bytes`,
  ]);
}
