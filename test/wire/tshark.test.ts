import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parseEid } from "../../wire/eid-text.ts";
import { ipFrame, pcap } from "../support/pcap.ts";
import { KEY } from "../support/peer.ts";
import { execute } from "../support/processes.ts";
import { Sim } from "../support/sim.ts";
import { need, scratch } from "../support/tools.ts";

const EIDS = ["10.1.0.0/24", "[7]2001:db8:1::/48", "[7]00:11:22:aa:bb:cc", "'host'", "(10.1.0.1, 232.1.1.1)"];

test("tshark reads all that nodes send, with right checksums and nothing malformed or left over", async (context) => {
  const tshark = need(context, "tshark");
  const sim = new Sim();
  sim.trace = [];
  const sites = [{ name: "all", key: KEY, prefixes: EIDS }];
  for (const [group, first, second, outsider] of [
    ["233.252.1.1", "192.0.2.1", "192.0.2.2", "192.0.2.3"],
    ["ff0e::1", "2001:db8:f::1", "2001:db8:f::2", "2001:db8:f::3"],
  ]) {
    const decent = { mode: "push", group, key: "g", seeds: [first] };
    sim.start({ rloc: first, sites, decent });
    const owner = sim.start({ rloc: second, sites, eids: EIDS, decent });
    const itr = sim.start({ rloc: outsider, "map-resolvers": [first] });
    sim.run(100);
    for (const eid of [...EIDS, "11.0.0.1"]) itr.system.itr.resolve(parseEid(eid), () => undefined);
    sim.run(100);
    owner.stop();
  }
  const file = join(scratch(), "own.pcap");
  writeFileSync(file, pcap(sim.trace.map(ipFrame)));
  const checks = ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"];
  const read = async (filter, field) => {
    const { stdout } = await execute([
      tshark,
      "-n",
      "-r",
      file,
      ...checks,
      "-Y",
      filter,
      "-T",
      "fields",
      "-e",
      field,
    ]);
    return stdout.split(/[\n,]/).filter(Boolean);
  };
  expect(await read("lisp", "frame.number")).toHaveLength(sim.trace.length);
  expect(await read("_ws.malformed || _ws.expert.severity >= warning || data", "frame.number")).toEqual([]);
  expect(new Set(await read("lisp", "lisp.type"))).toEqual(new Set(["1", "2", "3", "4", "8"]));
  expect(new Set(await read("lisp-data", "lisp-data.iid"))).toEqual(new Set(["16777215"]));
  expect(new Set(await read("lisp", "lisp.lcaf.rle_entry.ipv4"))).toEqual(
    new Set(["192.0.2.1", "192.0.2.2"]),
  );
});
