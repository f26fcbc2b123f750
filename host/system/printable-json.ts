function escapeUnits(text: string): string {
  return text.replace(/[\s\S]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** The same line of JSON, without the C1 controls and direction marks that JSON allows and a terminal would obey. */
export function printableJson(line: string): string {
  return line.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, escapeUnits);
}
