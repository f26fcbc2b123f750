// One router's act does not undo another's.
import { describe, expect, test } from "vitest";
import { record, SITES } from "../../support/peer.ts";
import { address, findings, push, Sites } from "../../support/sites.ts";
import { range } from "../../support/tools.ts";

describe.each([{}, { scsp: { key: "sync" } }])("with %o, of routers without xTR-IDs", (extra) => {
  const HOST = "10.9.0.9/32";

  function setUp() {
    const sites = new Sites(push());
    const members = [1, 2].map((n) => sites.router(n, extra));
    sites.run(2000);
    let nonce = 0;
    const register = (from, locator, ttl = 10) => {
      const options = { nonce: { high: 0, low: ++nonce } };
      sites.peer(address(from)).register(members[0], record(HOST, address(locator), { ttl }), options);
      return members.map(({ table }) => table[HOST]?.split(".")[3]).join();
    };
    return register;
  }

  test.each([
    [11, "12,12"],
    [12, "11,11"],
  ])("a withdrawal by %i leaves the other's registration, even when it is repeated", (leaver, left) => {
    const register = setUp();
    expect([register(11, 11), register(12, 12)]).toEqual(["11,11", "12,12"]);
    expect([register(leaver, leaver, 0), register(leaver, leaver, 0)]).toEqual([left, left]);
  });

  test("one may withdraw from another of its addresses", () => {
    const register = setUp();
    expect([register(11, 11), register(21, 11, 0)]).toEqual(["11,11", ","]);
  });
});

describe("EIDs that the Map-Server refuses", () => {
  function setUp(eids) {
    const sites = new Sites();
    const server = sites.router(1, { sites: [{ ...SITES[0], prefixes: ["10.0.0.0/9"] }] });
    return { sites, server, xtr: sites.router(2, { "map-servers": address(1), eids }) };
  }

  test("hold no good one back while others are being added", () => {
    const { sites, server, xtr } = setUp(["10.2.0.0/24", "10.200.0.0/24"]);
    for (const n of range(10)) {
      xtr.add(`10.9.0.${n}`);
      sites.run(900);
    }
    expect(server.table["10.2.0.0/24"]).toBe(address(2));
  });

  test("delay no new one, however many they are", () => {
    const { sites, server, xtr } = setUp(["10.2.0.0/24", ...range(100).map((n) => `10.200.${n}.0/24`)]);
    sites.run(600_000);
    for (const n of range(20)) {
      xtr.add(`10.9.0.${n}`);
      sites.run(10);
      expect(server.table[`10.9.0.${n}/32`]).toBe(address(2));
      sites.run(7000);
    }
  });
});

describe("a copied state directory", () => {
  function setUp(edit) {
    const sites = new Sites(push());
    const [first, original] = [1, 2].map((n) => sites.router(n));
    sites.run(5000);
    const files = structuredClone(original.files);
    edit(files.get("identity"));
    const copy = sites.router(3, {}, files);
    sites.run(200_000);
    return { sites, first, original, copy };
  }

  test("gives a router with other RLOCs and other EIDs an xTR-ID of its own", async () => {
    const { sites, first, copy } = setUp(() => undefined);
    expect([sites.ping(1, "10.2.0.1"), sites.ping(2, "10.3.0.1"), await findings(first)]).toEqual([
      "2",
      "3",
      [],
    ]);
    expect(copy.logs).toContainEqual(
      expect.objectContaining({ message: expect.stringMatching(/new xTR-ID/) }),
    );
  });

  test("is named by doctor where the node cannot tell by itself", async () => {
    const { first, original } = setUp((identity) => Reflect.deleteProperty(identity, "router"));
    const { xtrId } = original.show("status")[0];
    expect((await findings(first))[0]).toMatch(
      `problem 192.0.2.2: it has the same xTR-ID as 192.0.2.3, ${xtrId}`,
    );
    expect(await findings(original)).toContainEqual(
      expect.stringMatching(/its xTR-ID; doctor there names a refusal/),
    );
  });

  test.each([{ rloc: address(12) }, { eids: ["10.12.0.0/24"] }])(
    "is not what %o makes of a router",
    async (changes) => {
      const sites = new Sites(push());
      const [first, before] = [1, 2].map((n) => sites.router(n));
      sites.run(5000);
      const after = sites.again(2, changes);
      sites.run(200_000);
      expect([after.show("status")[0].xtrId, await findings(first)]).toEqual([
        before.show("status")[0].xtrId,
        [],
      ]);
    },
  );
});
