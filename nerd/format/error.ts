/** Bytes that are not a NERD file. The message follows the file's name, as in "it is truncated". */
export class FormatError extends Error {}
