/** The code of a system error, such as ENOENT. */
export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && "code" in error ? String(error.code) : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: "no such file or directory",
  EACCES: "permission denied",
  EPERM: "permission denied",
  EISDIR: "it is a directory",
  ENOTDIR: "part of the path is not a directory",
  EEXIST: "a file of that name exists",
  EROFS: "the file system is read-only",
  ENOSPC: "the disk is full",
};

/** Whether the file system refused, as opposed to the network or the program. */
export function isFileError(error: unknown): boolean {
  return Object.hasOwn(CAUSES, errorCode(error) ?? "");
}

/** Why a file could not be used, without the path, which the caller gives. */
export function fileCause(error: unknown): string {
  return CAUSES[errorCode(error) ?? ""] ?? errorMessage(error);
}
