import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { DROP_REASONS } from "../../host/drop-reasons.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const docs = readdirSync(join(ROOT, "docs"), { recursive: true }).filter((name) => name.endsWith(".md"));
const PAGES = ["README.md", "examples/README.md", ...docs.map((name) => join("docs", name))];
const proseOf = (page) => readFileSync(join(ROOT, page), "utf8").replace(/^```[\s\S]*?^```/gm, "");

const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

test.each(PAGES)("the links and source files that %s names exist", (page) => {
  const links = [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].filter(
    ([, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return !existsSync(join(ROOT, target)) || (anchor && !anchorsOf(target).includes(anchor));
    },
  );
  const files = [...proseOf(page).matchAll(/`(\w+\/[\w/.-]+\.[jt]s)`/g)].filter(
    ([, path]) => !existsSync(join(ROOT, path)),
  );
  expect([...links, ...files].map(([text]) => text)).toEqual([]);
});

test("the manual explains every drop reason", () => {
  const text = proseOf("docs/reference/monitoring.md");
  expect(DROP_REASONS.filter((reason) => !text.includes(`\`${reason}\``))).toEqual([]);
});
