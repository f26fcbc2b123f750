/**
 * Bytes that are not a NERD file. The message is printed after the file's name, so it reads like "it is
 * truncated".
 */
export class FormatError extends Error {}
