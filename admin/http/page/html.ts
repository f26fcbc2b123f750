/** Markup is made only by the `html` tag, which escapes every string that is put into it. */
import { printable } from "../../../wire/ip.ts";

class Markup {
  constructor(readonly text: string) {}
}

export type { Markup };

/** False and undefined render as nothing, so that a template can contain `condition && content`. */
export type Content = Markup | string | number | false | undefined | readonly Content[];

function render(content: Content): string {
  if (content === false || content === undefined) return "";
  if (content instanceof Markup) return content.text;
  if (typeof content === "object") return content.map(render).join("");
  return printable(String(content)).replace(/[&<>"']/g, (special) => `&#${special.charCodeAt(0)};`);
}

/** The escaping is safe in an attribute's value only if the template puts that value in quotes. */
export function html(literals: TemplateStringsArray, ...values: readonly Content[]): Markup {
  return new Markup(literals.map((literal, index) => literal + render(values[index])).join(""));
}
