function escapeUnits(text: string): string {
  return text.replace(/[\s\S]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/**
 * Escapes, in a line of JSON, the characters that JSON allows but that could control a terminal, such as C1
 * controls and direction marks.
 */
export function printableJson(line: string): string {
  return line.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, escapeUnits);
}
