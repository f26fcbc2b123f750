// Holds the layering that docs/internals/architecture.md describes.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const root = process.argv[2] ?? fileURLToPath(new URL("..", import.meta.url));
const ROLES = ["xtr", "mapserver", "resolver", "decent"];
const BELOW_ROLES = ["wire", "store", "peer", "host"];
const BELOW_NODE = [...BELOW_ROLES, ...ROLES];
const BELOW_ADMIN = [...BELOW_NODE, "host/system", "host/linux", "config", "nerd", "node"];

/**
 * For each folder: those whose code it may run, and those whose types alone it may name. "host" is only
 * the interfaces at the top of that folder. A pure folder is handed its sockets, clock and randomness.
 */
const RULES = {
  wire: { code: [], types: [], pure: true },
  host: { code: ["wire"], types: ["peer"], pure: true },
  "host/system": { code: ["wire", "host"], types: [] },
  "host/linux": { code: ["wire", "host", "host/system"], types: [] },
  store: { code: ["wire"], types: ["host"], pure: true },
  peer: { code: ["wire"], types: ["host", "store"], pure: true },
  ...Object.fromEntries(ROLES.map((role) => [role, { code: BELOW_ROLES, types: ROLES, pure: true }])),
  nerd: { code: [...BELOW_ROLES, "host/system"], types: ["config"] },
  config: { code: [...BELOW_NODE, "host/system", "nerd"], types: [] },
  node: { code: BELOW_NODE, types: ["config"], pure: true },
  admin: { code: BELOW_ADMIN, types: [] },
  daemon: { code: [...BELOW_ADMIN, "admin"], types: [] },
  cli: { code: [...BELOW_ADMIN, "admin", "daemon"], types: [] },
  library: { code: [...BELOW_ADMIN, "admin", "daemon"], types: [] },
};

const IMPORT = /(?:^(?:import|export)\s+(type\s)?[^;"]*?from\s*|^import\s*|\bimport\(\s*)"([^"]+)"/gm;
const PURE_PACKAGES = /^(@noble\/|ip-address$|dns-packet$)/;
const AMBIENT =
  /\b(Date\.now|new Date|Math\.random|performance\.|process\.|set(Timeout|Interval|Immediate)\(|randomBytes)/;

function folderOf(file) {
  const [top, second] = file.split("/");
  return `${top}/${second}` in RULES ? `${top}/${second}` : top;
}

/** `file` is undefined for a package. */
function importsOf(importer, text) {
  return [...text.matchAll(IMPORT)].map(([, typeOnly, name]) => ({
    name,
    typeOnly,
    file: name.startsWith(".") ? join(dirname(importer), name) : undefined,
  }));
}

function breachesIn(importer, { text, imports }) {
  const folder = folderOf(importer);
  const { code, types, pure } = RULES[folder];
  const problems = [];
  for (const { name, typeOnly, file } of imports) {
    if (!file) {
      if (pure && !PURE_PACKAGES.test(name)) problems.push(`protocol code may not import ${name}`);
      continue;
    }
    const other = folderOf(file);
    if (other === folder || code.includes(other) || (typeOnly && types.includes(other))) continue;
    problems.push(`${folder}/ may import ${types.includes(other) ? "only types" : "nothing"} from ${other}/`);
  }
  const ambient = pure && AMBIENT.exec(text.replace(/\/\/.*|\/\*[\s\S]*?\*\//g, ""));
  if (ambient) problems.push(`protocol code must be handed its clock and randomness, not use ${ambient[1]}`);
  return problems.map((problem) => `${importer}: ${problem}`);
}

/** Imports of types count too. */
function cyclesIn(sources) {
  const problems = [];
  const finished = new Set();
  const visit = (file, trail) => {
    if (trail.includes(file))
      problems.push(`${file}: imports itself through ${trail.slice(trail.indexOf(file) + 1).join(", ")}`);
    else if (sources.has(file) && !finished.has(file)) {
      for (const next of new Set(sources.get(file).imports.map((each) => each.file)))
        visit(next, [...trail, file]);
      finished.add(file);
    }
  };
  for (const file of sources.keys()) visit(file, []);
  return problems;
}

const sources = new Map(
  readdirSync(root)
    .filter((folder) => folder in RULES)
    .flatMap((folder) =>
      readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name)),
    )
    .filter((file) => file.endsWith(".ts"))
    .sort()
    .map((file) => {
      const text = readFileSync(join(root, file), "utf8");
      return [file, { text, imports: importsOf(file, text) }];
    }),
);
const problems = [
  ...[...sources].flatMap(([file, source]) => breachesIn(file, source)),
  ...cyclesIn(sources),
];
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
