import { fileURLToPath } from "node:url";

/** The command line that starts this program again. */
export const SELF: readonly string[] = [process.execPath, fileURLToPath(new URL("main.js", import.meta.url))];
