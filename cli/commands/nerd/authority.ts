import { writeCertificates } from "../../../nerd/authority/certificates.ts";
import { print, table } from "../../output.ts";

export async function authority({ name, output }: { name: string; output: string }): Promise<void> {
  const files = await writeCertificates(name, output);
  await print(...table(files.map(({ path, use }) => [path, use])));
}
