// What can differ between releases of Node.js: sockets, TLS, HTTP, cryptography, files, signals, the native
// addon and the system calls that a node makes. The simulations touch none of these.
import { configWith, filesWith, project } from "./vitest.config.js";

const WHOLE_FILES = [
  "test/process/{library,modules,reload,transport}.test.ts",
  "test/monitoring/{listener,log}.test.ts",
  "test/nerd/format.test.ts",
  "test/properties/{faults,limits}.test.ts",
  "test/config/config.test.ts",
  "test/wire/*.test.ts",
  "test/lab/service.test.ts",
];

export default configWith([
  project("files", { include: WHOLE_FILES }),
  project("tagged", { include: filesWith(/\bruntime\b/), exclude: WHOLE_FILES, tagsFilter: ["runtime"] }),
  project("dgram", {
    include: ["test/process/{library,transport}.test.ts"],
    env: { LISP_DECENT_TRANSPORT: "dgram" },
  }),
]);
