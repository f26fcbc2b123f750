import { statSync } from "node:fs";
import { join } from "node:path";
import { listenAddress } from "../../../config/nerd-values.ts";
import { serveDatabases } from "../../../nerd/authority/server.ts";
import { listingOf, publishedVersion } from "../../../nerd/authority/tree.ts";
import { type Endpoint, TextError } from "../../../wire/ip.ts";
import { print } from "../../output.ts";
import { interrupted } from "../../signals.ts";

export async function serve(root: string, { listen }: { listen?: Endpoint }): Promise<void> {
  if (!statSync(root, { throwIfNoEntry: false })?.isDirectory())
    throw new TextError(`${root} is not a directory; make it with "nerd publish"`);
  const signal = interrupted();
  const server = await serveDatabases(listen ?? listenAddress("127.0.0.1"), async (name) => {
    const directory = join(root, name);
    const version = await publishedVersion(directory);
    return version === undefined ? undefined : listingOf(directory, version);
  });
  await print(`serving ${root} at ${server.url}`);
  await signal;
  await server.close();
}
