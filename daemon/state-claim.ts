/** Creates the state directory, keeps other users out of it, and locks it against a second node. */

import { chmodSync, lstatSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { type Handler, listen } from "../admin/control-socket.ts";
import type { Loaded } from "../config/load.ts";
import { fileCause } from "../host/errors.ts";

const OWNER_ONLY = 0o700;
const [OTHERS_ACCESS, OTHERS_WRITE] = [0o077, 0o022];

/**
 * Makes the directory private to its owner, since anyone who can write to it can replace the control socket
 * and the saved nonces. Returns false if it had to be left readable by other users.
 */
function restrictToOwner(directory: string): boolean {
  const user = process.geteuid?.();
  if (user === undefined) return true;
  const { uid, mode } = statSync(directory);
  if (uid !== user) throw new Error("it belongs to another user, as whom the node should run");
  if (!(mode & OTHERS_ACCESS)) return true;
  const names = readdirSync(directory);
  // Change the permissions only if the directory holds nothing but a node's state.
  const isOwn = names.length === 0 || (names.includes("identity.json") && names.every(isStateName));
  // A file that another user has left here could be a link to anything, or a forged DNCP trust verdict.
  if (isOwn && names.some((name) => lstatSync(join(directory, name)).uid !== user))
    throw new Error("another user has files in it");
  if (isOwn) chmodSync(directory, OWNER_ONLY);
  else if (mode & OTHERS_WRITE) throw new Error("other users can write to it");
  return isOwn;
}

function isStateName(name: string): boolean {
  return /^(nerd|control\.sock|(identity|eids|nonces|itrs|time|certificate|trust|(members|contacts|registrants|dns|modulus)-.+)\.json(\.new)?)$/.test(
    name,
  );
}

/** Returns the function that closes the control socket. */
export async function claimStateDir(
  { config: { stateDir }, source }: Loaded,
  handler: Handler,
): Promise<(() => Promise<void>) | undefined> {
  try {
    mkdirSync(stateDir, { recursive: true, mode: OWNER_ONLY });
    if (!restrictToOwner(stateDir))
      source.warn(
        ["state-dir"],
        "other users can list this directory, though not read the node's files; give the node one of its own",
      );
    return await listen(stateDir, handler);
  } catch (error) {
    source.error(["state-dir"], `cannot use ${stateDir}: ${fileCause(error)}; name another directory`);
    return undefined;
  }
}
