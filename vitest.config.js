import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    // Generous: these limits catch a hang, and no test asserts speed.
    testTimeout: 180_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 30_000, interval: 50 } },
    projects: [
      { extends: true, test: { name: "default", include: ["test/**/*.test.ts"], exclude: ["test/lab/**"] } },
      {
        extends: true,
        test: {
          name: "dgram",
          include: ["test/process/*.test.ts"],
          // It installs the package, which takes long and opens few sockets.
          exclude: ["test/process/package.test.ts"],
          env: { LISP_DECENT_TRANSPORT: "dgram" },
          // After the first, since the examples have fixed addresses.
          sequence: { groupOrder: 1 },
        },
      },
      { extends: true, test: { name: "lab", include: ["test/lab/*.test.ts"] } },
    ],
  },
});
