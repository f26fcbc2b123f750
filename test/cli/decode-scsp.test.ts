import { expect, test } from "vitest";
import { ipFrame, pcap } from "../support/pcap.ts";
import { record } from "../support/peer.ts";
import { cli, cliJson, Lab } from "../support/processes.ts";
import { line, SYNC_KEY } from "../support/scsp.ts";
import { Sim } from "../support/sim.ts";

/** Two servers align, and one passes on a registration. The last packet is damaged. */
function capture() {
  const sim = new Sim();
  sim.trace = [];
  const [first] = line(sim, 2);
  sim.peer("192.0.2.9").register(first, record("10.1.0.0/24", "192.0.2.9"));
  const packets = sim.trace.filter(({ to }) => to.port === 4343);
  const damaged = { ...packets[0], bytes: packets[0].bytes.with(9, 0x55) };
  return new Lab().write("capture", pcap([...packets, damaged].map(ipFrame)));
}

test("decode reads SCSP, checks its MACs, and says why it cannot read a packet", async () => {
  const rows = await cliJson("decode", capture(), "--key", "other", "--key", SYNC_KEY);
  const ofType = (name) => rows.find(({ scsp }) => scsp?.type === name);
  expect(rows.pop()).toMatchObject({ error: "the SCSP checksum is wrong" });
  expect(new Set(rows.map(({ mac }) => mac))).toEqual(new Set(["valid"]));
  expect(ofType("hello").scsp).toMatchObject({ groupId: 1, hello: { interval: 1, deadFactor: 8 } });
  expect(ofType("ca").flags).toEqual(["master", "initialization", "more"]);
  expect(ofType("csu-request").scsp.entries).toMatchObject([
    { eid: "10.1.0.0/24", form: "full", record: { locators: [{ address: "192.0.2.9" }] } },
  ]);
  expect(ofType("csu-reply").scsp.entries).toMatchObject([{ eid: "10.1.0.0/24", form: "summary" }]);
});

test("decode prints SCSP as text", async () => {
  const { stdout } = await cli("decode", capture(), "--key", "wrong");
  expect(stdout).toMatch(
    /scsp-csu-request group-id 1 .* MAC invalid\n {2}full 10.1.0.0\/24 .*\n {4}10.1.0.0\/24/,
  );
});
