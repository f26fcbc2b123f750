/** Takes the state directory for one node and its owner. */

import { chmodSync, lstatSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { type Handler, listen } from "../admin/control-socket.ts";
import type { Loaded } from "../config/load.ts";
import { fileCause } from "../host/errors.ts";

const OWNER_ONLY = 0o700;
const [OTHERS_ENTER, OTHERS_WRITE] = [0o077, 0o022];

/** Whoever can write to the directory can replace the socket and the nonces. Returns whether it is closed to others. */
function close(directory: string): boolean {
  const user = process.geteuid?.();
  if (user === undefined) return true;
  const { uid, mode } = statSync(directory);
  if (uid !== user) throw new Error("it belongs to another user, as whom the node should run");
  if (!(mode & OTHERS_ENTER)) return true;
  const names = readdirSync(directory);
  // One that serves something else too is not this node's to close.
  const isOwn = names.length === 0 || (names.includes("identity.json") && names.every(isStateName));
  // What another user has left here could be a link to anything, or a forged verdict.
  if (isOwn && names.some((name) => lstatSync(join(directory, name)).uid !== user))
    throw new Error("another user has files in it");
  if (isOwn) chmodSync(directory, OWNER_ONLY);
  else if (mode & OTHERS_WRITE) throw new Error("other users can write to it");
  return isOwn;
}

function isStateName(name: string): boolean {
  return /^(nerd|control\.sock|(identity|nonces|itrs|time|certificate|trust|(members|contacts|registrants|dns|modulus)-.+)\.json(\.new)?)$/.test(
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
    if (!close(stateDir))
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
