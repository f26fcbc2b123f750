// Keeps packets flowing between all hosts of a random network through random events, and judges each by the model.
import { formatIp, ipKey, parseIp } from "../../../wire/ip.ts";
import { Sim } from "../../support/sim.ts";
import { isData, udpPacket } from "../../support/sim-tunnels.ts";
import { BOUNDS, makeEvents } from "./events.ts";
import { isGroup, Model } from "./model.ts";
import { dice, isIpv6, makeNetwork } from "./network.ts";

const EVENTS = 10;
/** After an event's bound, packets are sent for this long, and each has this long to arrive. */
const [WATCH, PATIENCE] = [1500, 3000];
/** Every flow sends this often around an event and its bound, and less often through a long wait. */
const [OFTEN, SELDOM] = [500, 4000];
const DESTINATIONS = [
  ...[1, 2, 3, 4, 5, 6].map((n) => `10.${n}.0.2`),
  ...[
    "10.1.0.9",
    "10.4.0.9",
    "10.4.0.10",
    "10.100.1.5",
    "10.100.1.6",
    "10.100.1.200",
    "10.100.2.5",
    "10.100.3.1",
  ],
  ...[
    "10.200.0.1",
    "10.202.0.1",
    "10.205.0.1",
    "fd00:2::2",
    "fd00:5::2",
    "fd00:100:0:1::5",
    "fd00:100:0:2::1",
    "232.1.1.1",
  ],
];

/** A packet's number is in its last three bytes. */
const numberOf = (bytes) => (bytes.at(-3) << 16) | (bytes.at(-2) << 8) | bytes.at(-1);
const names = (place) => (place === "native" ? place : place.map(({ n }) => n).join("+") || "nowhere");

class Traffic {
  /** By number: `{ flow, time, arrivals, native, locator }`. */
  packets = new Map();
  count = 0;
  nextAt = 0;

  constructor(sim, routers) {
    Object.assign(this, { sim, routers });
    this.flows = routers.flatMap((sender) =>
      DESTINATIONS.map((destination) => {
        const source = isIpv6(destination) ? `fd00:${sender.n}::1` : `10.${sender.n}.0.1`;
        return { sender, source, destination, bytes: udpPacket(source, destination) };
      }),
    );
  }

  run(duration, pause = OFTEN) {
    const { time } = this.sim;
    for (const end = time.now + duration; time.now < end; ) {
      if (time.now >= this.nextAt) {
        this.send();
        this.nextAt = time.now + pause;
      }
      this.sim.run(Math.min(this.nextAt, end) - time.now);
      this.collect();
    }
  }

  send() {
    for (const flow of this.flows.filter(({ sender }) => sender.up)) {
      const number = ++this.count;
      flow.bytes.set([number >> 16, number >> 8, number], flow.bytes.length - 3);
      this.packets.set(number, { flow, time: this.sim.time.now, arrivals: [] });
      flow.sender.node.tunnels.inject(flow.bytes);
    }
  }

  find(bytes) {
    const isUdp = bytes[bytes[0] >> 4 === 4 ? 9 : 6] === 17;
    return isUdp ? this.packets.get(numberOf(bytes)) : undefined;
  }

  collect() {
    for (const router of this.routers) {
      const { delivered, native } = router.node.tunnels;
      for (const bytes of delivered.splice(0)) this.find(bytes)?.arrivals.push(router);
      for (const bytes of native.splice(0)) Object.assign(this.find(bytes) ?? {}, { native: true });
    }
  }
}

/** What is wrong with a packet's fate, if anything. */
function judge({ flow: { sender, destination }, arrivals, native, locator }, expected, model, isSettled) {
  const arrived = arrivals.toSorted((a, b) => a.n - b.n);
  const fate = native ? "native" : names(arrived);
  // NERD's copy stands in where there is no mapping, even for a router that is down.
  if (expected === "native") return native || (sender.machine.nerd && fate === "nowhere") ? undefined : fate;
  const locatorsOf = (router) => model.locatorsFor(sender, router);
  if (isGroup(destination)) {
    // A replication list has one address of each receiver.
    const listed = (router) =>
      model.plugged(router).find((address) => address === router.preferred) ?? model.plugged(router)[0];
    const due = expected.filter((router) => locatorsOf(router).includes(listed(router)));
    const isRight =
      due.every((router) => arrived.includes(router)) && arrived.every((router) => expected.includes(router));
    return isRight && new Set(arrived).size === arrived.length ? undefined : fate;
  }
  const [router] = expected;
  // The kernel keeps a router's own hosts out of the tunnel, and two routers need a family in common.
  if (router === sender || locatorsOf(router).length === 0) return undefined;
  if (fate !== names(expected)) return fate;
  const isPreferred =
    !isSettled || !locatorsOf(router).includes(router.preferred) || formatIp(locator) === router.preferred;
  return isPreferred ? undefined : `${fate} at ${formatIp(locator)}`;
}

/** Returns what went wrong first, if anything, and how many packets and events of each kind were judged. */
export function runSeed(seed, inspect = (_sim, _routers) => undefined) {
  const sim = new Sim(seed);
  const { pick, below } = dice(sim);
  Object.assign(sim, { delay: pick([1, 5, 20]), jitter: pick([0, 0, 3]) });
  const network = makeNetwork(sim);
  const { routers } = network;
  const model = new Model(routers);
  const traffic = new Traffic(sim, routers);
  const events = makeEvents(sim, network, model, {
    wait: (duration) => traffic.run(duration),
    passing: () => states.push(expectations()),
  });
  /** What was expected before the present event, and in the course of it. */
  let states = [];
  const history = [...network.description];
  const result = { judged: 0, kinds: [], fault: undefined };

  let blocked = { cuts: [], keys: new Set() };
  const keyOf = (a, b, port = "") => ipKey(parseIp(a)) + ipKey(parseIp(b)) + port;
  sim.cut = ({ from, to, bytes }) => {
    const packet = isData({ to, bytes }) && traffic.find(bytes.subarray(8));
    if (packet) packet.locator = to.ip;
    const { cuts } = model;
    if (blocked.cuts !== cuts)
      blocked = {
        cuts,
        keys: new Set(
          cuts.flatMap(({ a, b, oneWay, port }) => [
            keyOf(a, b, port),
            ...(oneWay ? [] : [keyOf(b, a, port)]),
          ]),
        ),
      };
    return (
      cuts.length > 0 && ["", to.port].some((port) => blocked.keys.has(ipKey(from.ip) + ipKey(to.ip) + port))
    );
  };
  inspect(sim, routers);

  const expectations = () =>
    new Map(traffic.flows.map((flow) => [flow, model.expected(flow.sender, flow.source, flow.destination)]));

  function watch(event) {
    const began = sim.time.now;
    history.push(`at ${began}: ${event.what}`);
    const after = expectations();
    const longest = Math.max(event.bound, event.unregistered ?? 0);
    const boundOf = (flow) => {
      const present = after.get(flow);
      if (event.unregistered && (present === "native" || isGroup(flow.destination))) return longest;
      // A NERD copy stands in during any lookup, and knows nothing of what has moved.
      if (flow.sender.machine.nerd) return event.bound;
      const isSame = states.every((state) => names(state.get(flow)) === names(present));
      return isSame ? (event.others ?? event.bound) : event.bound;
    };
    traffic.packets.clear();
    traffic.run(Math.min(longest, 5000));
    traffic.run(longest - 5000, SELDOM);
    traffic.nextAt = sim.time.now;
    traffic.run(WATCH + PATIENCE);
    // A locator that has come back is used again after its next probe.
    const settled = event.kind === "priority" ? event.bound : Math.max(event.bound, BOUNDS.failure);
    const bounds = new Map(traffic.flows.map((flow) => [flow, boundOf(flow)]));
    for (const packet of traffic.packets.values()) {
      const { flow, time } = packet;
      if (time < began + bounds.get(flow) || time > sim.time.now - PATIENCE) continue;
      result.judged++;
      const fate = judge(packet, after.get(flow), model, time >= began + settled);
      if (fate === undefined) continue;
      const where = `from ${flow.sender.n} to ${flow.destination} went to ${fate}, not ${names(after.get(flow))}`;
      return `${time - began} ms later, a packet ${where}`;
    }
    const broken = routers.find(({ node }) => node.drops["internal-error"]);
    return broken && `router ${broken.n} met an internal error`;
  }

  for (const router of routers) events.start(router);
  let fault = watch({ what: "all start", bound: BOUNDS.unregistered });
  for (let n = 0; n < EVENTS && !fault; n++) {
    traffic.run(below(3000));
    states = [expectations()];
    const event = events.next();
    result.kinds.push(event.kind);
    fault = watch(event);
  }
  return { ...result, fault: fault && [`seed ${seed}`, ...history, fault].join("\n") };
}
