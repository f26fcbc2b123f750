// Installs what is missing and compiles to dist/. Runs for `npm start`, `npm test` and `prepare`.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync, lstatSync, mkdirSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const read = (...path) => JSON.parse(readFileSync(join(root, ...path), "utf8"));

function run(command, args, env) {
  // Their output goes to stderr, since `npm pack` prints its result on stdout.
  const { status } = spawnSync(command, args, { cwd: root, env, stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

function isInstalled() {
  const { dependencies, devDependencies } = read("package.json");
  const { packages } = read("package-lock.json");
  return Object.keys({ ...dependencies, ...devDependencies }).every((name) => {
    const path = `node_modules/${name}`;
    return existsSync(join(root, path)) && read(path, "package.json").version === packages[path]?.version;
  });
}

/**
 * To prepare a git dependency, npm runs `npm install` in a temporary clone. Under -g that install is
 * global too, and puts a link to the clone where the package is about to be unpacked.
 */
function undoGlobalLink() {
  const { _PACOTE_NO_PREPARE_: preparingClone, npm_config_global_prefix: prefix } = process.env;
  const target = join(prefix ?? "", "lib/node_modules", read("package.json").name);
  if (!preparingClone || !lstatSync(target, { throwIfNoEntry: false })?.isSymbolicLink()) return;
  if (realpathSync(target) !== realpathSync(root)) return;
  rmSync(target);
  mkdirSync(target);
}

if (!isInstalled()) {
  // An install from git with -g passes its settings down, which would send these packages elsewhere.
  const inherited = /^npm_config_(global|location|prefix|omit|production|dry_run)$/i;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !inherited.test(name)));
  run("npm", ["ci", "--include=dev", "--ignore-scripts"], env);
}
rmSync(join(root, "dist"), { recursive: true, force: true });
// The second writes the declarations of the library's entry, and of nothing that is private.
for (const project of ["tsconfig.json", "library/tsconfig.declarations.json"])
  run(process.execPath, [join(root, "node_modules/typescript/bin/tsc"), "-p", project], process.env);
chmodSync(join(root, "dist/cli/main.js"), 0o755);
undoGlobalLink();
