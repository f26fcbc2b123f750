import { expect, test } from "vitest";
import { request } from "../admin/support.ts";
import { background, COMMAND } from "../support/processes.ts";

test("two demos at once each serve the pages whose addresses they print", async () => {
  const demos = [1, 2].map(() => background([...COMMAND, "demo", "--keep"]));
  for (const demo of demos) await demo.waitFor(/In another terminal/);
  for (const demo of demos) {
    for (const [mode, title] of Object.entries({ push: "Push group", pull: "Pull system" })) {
      const [, url] = new RegExp(`^  ${mode}  (http://127\\.[\\d.:]+/)$`, "m").exec(demo.output);
      expect(await request(url)).toMatchObject({ status: 200, body: expect.stringContaining(title) });
      expect(await request(`${url}healthz`)).toMatchObject({ status: 200, body: "2 EIDs are registered\n" });
    }
    expect(await demo.end("SIGINT")).toBe(0);
  }
});
