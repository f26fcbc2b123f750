// What can differ between releases of Node.js: sockets, TLS, HTTP, cryptography, files, signals, the native
// addon and the system calls that a node makes. The simulations touch none of these.
import { configWith, filesWith, project } from "./vitest.config.js";

const WHOLE_FILES = [
  "test/{library/library,package/modules,daemon/reload,admin/listener}.test.ts",
  "test/host/{log,offload,transport}.test.ts",
  "test/nerd/format.test.ts",
  "test/fuzz/{faults,limits}.test.ts",
  "test/config/config.test.ts",
  "test/wire/{captures,messages,text,twin}.test.ts",
  "test/lab/service.test.ts",
];

export default configWith([
  project("files", { include: WHOLE_FILES }),
  project("tagged", { include: filesWith(/\bruntime\b/), exclude: WHOLE_FILES, tagsFilter: ["runtime"] }),
  project("dgram", {
    include: ["test/{library/library,host/transport}.test.ts"],
    env: { LISP_DECENT_TRANSPORT: "dgram" },
  }),
]);
