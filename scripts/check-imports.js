// Holds the layering that docs/internals/architecture.md describes.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { fileURLToPath } from "node:url";

const root = process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url));
const ROLES = ["xtr", "mapserver", "resolver", "decent"];
const BELOW_CONFIG = ["wire", "store", "peer", "host", ...ROLES];

/** For each folder: those whose code it may run, and those whose types alone it may name. */
const RULES = {
  wire: { code: [], types: [], pure: true },
  host: { code: ["wire"], types: ["peer"] },
  store: { code: ["wire"], types: ["host"], pure: true },
  peer: { code: ["wire"], types: ["host"], pure: true },
  ...Object.fromEntries(
    ROLES.map((role) => [role, { code: ["wire", "store", "peer"], types: ["host", ...ROLES], pure: true }]),
  ),
  config: { code: BELOW_CONFIG, types: [] },
  daemon: { code: [...BELOW_CONFIG, "config"], types: [] },
  cli: { code: [...BELOW_CONFIG, "config", "daemon"], types: [] },
  library: { code: [...BELOW_CONFIG, "config", "daemon"], types: [] },
};

const IMPORT = /(?:^(?:import|export)\s+(type\s)?[^;"]*?from\s*|^import\s*|\bimport\(\s*)"([^"]+)"/gm;
const PURE_PACKAGES = /^(@noble\/|ip-address$|dns-packet$)/;
const AMBIENT =
  /\b(Date\.now|new Date|Math\.random|performance\.|process\.|set(Timeout|Interval|Immediate)\(|randomBytes)/;

function problemsIn(folder, file) {
  const { code, types, pure } = RULES[folder];
  const text = readFileSync(file, "utf8");
  const problems = [];
  for (const [, typeOnly, target] of text.matchAll(IMPORT)) {
    if (!target.startsWith(".")) {
      if (pure && !PURE_PACKAGES.test(target)) problems.push(`protocol code may not import ${target}`);
      continue;
    }
    const [other] = relative(root, join(dirname(file), target)).split(sep);
    if (other === folder || code.includes(other) || (typeOnly && types.includes(other))) continue;
    problems.push(`${folder}/ may import ${types.includes(other) ? "only types" : "nothing"} from ${other}/`);
  }
  const ambient = pure && AMBIENT.exec(text.replace(/\/\/.*|\/\*[\s\S]*?\*\//g, ""));
  if (ambient) problems.push(`protocol code must be handed its clock and randomness, not use ${ambient[1]}`);
  return problems.map((problem) => `${relative(root, file)}: ${problem}`);
}

const problems = readdirSync(root)
  .filter((folder) => folder in RULES)
  .flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true })
      .filter((name) => name.endsWith(".ts"))
      .flatMap((name) => problemsIn(folder, join(root, folder, name))),
  );
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
