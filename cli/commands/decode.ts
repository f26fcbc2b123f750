import { Key } from "../../wire/auth.ts";
import { formatEndpoint, TextError } from "../../wire/ip.ts";
import { DatagramFinder } from "../capture/datagrams.ts";
import { dissect } from "../capture/dissect.ts";
import { readCapture } from "../capture/file.ts";
import { packetLines } from "../capture/text.ts";
import { readKeyFile } from "../key-file.ts";
import { type JsonOption, printEither } from "../output.ts";

interface DecodeOptions extends JsonOption {
  readonly key?: readonly string[];
  readonly keyFile?: readonly string[];
  readonly keyEnv?: readonly string[];
}

function readKeys({ key = [], keyFile = [], keyEnv = [] }: DecodeOptions): Key[] {
  const fromFiles = keyFile.map(readKeyFile);
  const fromVariables = keyEnv.map((name) => process.env[name] ?? "");
  if (fromVariables.includes("")) throw new TextError("--key-env: the variable is empty or not set");
  return [...key, ...fromFiles, ...fromVariables].map((secret) => new Key(0, secret));
}

export async function decode(file: string, options: DecodeOptions): Promise<void> {
  const keys = readKeys(options);
  const finder = new DatagramFinder();
  let found = 0;
  for (const frame of readCapture(file)) {
    const captured = finder.find(frame);
    if (!captured) continue;
    found++;
    const [source, destination] = [captured.from, captured.to].map(formatEndpoint);
    const packet = dissect(captured, keys);
    await printEither(
      options,
      { frame: frame.number, time: frame.time, source, destination, ...packet },
      () => packetLines(`frame ${frame.number}  ${source} > ${destination}  `, packet),
    );
  }
  if (found === 0)
    process.stderr.write("The capture has no UDP packet to or from port 4341, 4342 or 4343.\n");
}
