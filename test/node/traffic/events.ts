// What may happen to the network. Each event returns what it did and its bound, or nothing if it cannot happen now.
// `others` is the bound for the flows that it does not concern, and `unregistered` that for those with no mapping.
import { isGroup } from "./model.ts";
import { dice, isIpv6, linksOf, uplinkOf } from "./network.ts";

/** The table of docs/concepts/changes.md, in milliseconds. */
export const BOUNDS = {
  change: 2000,
  move: 2000,
  restart: 2000,
  unregistered: 5000,
  failure: 15_000,
  death: (interval) => 3 * interval + 15_000,
  silence: (interval) => interval,
  repair: (interval) => interval + 45_000,
};

const PREFIXES = [
  ...["10.0.0.0/9", "10.100.0.0/16", "10.100.1.0/24", "10.100.2.0/24", "10.100.1.128/25"],
  ...["10.100.1.5/32", "10.100.1.200/32", "10.100.2.5/32", "10.1.0.9/32", "10.4.0.9/32", "10.4.0.10/32"],
  ...["fd00:100::/48", "fd00:100:0:1::/64", "fd00:100:0:1::5/128"],
  ...["(*, 232.1.1.1)", "(10.1.0.1, 232.1.1.1)"],
];
/** Milliseconds in which a change reaches every Map-Server, if need be by way of another. */
const IN_FLIGHT = 50;
const YEAR = 365 * 86_400_000;

/**
 * Each set of `changes` that a Map-Server may have seen at some moment. One change may overtake another router's
 * that is still in flight, since neither router can know of the other's.
 */
function partialViews(changes) {
  const mayOvertake = (later, earlier) => later.by !== earlier.by && later.time - earlier.time < IN_FLIGHT;
  let views = [[]];
  for (const [index, change] of changes.entries()) {
    const allows = (view) =>
      changes.slice(0, index).every((earlier) => view.includes(earlier) || mayOvertake(change, earlier));
    views = [...views, ...views.filter(allows).map((view) => [...view, change])];
  }
  return views;
}

/** `wait` keeps the traffic flowing for a while. `passing` is called on a state that lasts only within an event. */
export function makeEvents(sim, network, model, { wait, passing }) {
  const { pick, chance, below } = dice(sim);
  const { routers, interval, settingsOf } = network;
  const running = () => routers.filter(({ up }) => up);
  const lacksUplink = (router) => model.plugged(router).length < router.addresses.length;
  const isDegraded = () =>
    model.cuts.length > 0 || routers.some((router) => !router.up || lacksUplink(router));
  const connected = () =>
    routers.flatMap((x) => routers.filter((y) => model.locatorsFor(x, y).length > 0)).length;
  const changeBound = () => (isDegraded() ? BOUNDS.failure : BOUNDS.change);

  // A node that starts may wait for a router that is down.
  const unregisteredBound = () => BOUNDS.unregistered + (isDegraded() ? BOUNDS.silence(interval) : 0);

  function add({ eid, router, system }) {
    const proxyReply = router.proxyReply || isGroup(eid);
    router.node.ask({ command: "add", eids: [eid], ttl: 10, proxyReply, merge: false, layer: system });
  }

  function start(router) {
    router.node = sim.start(settingsOf(router), router.node?.files, router.machine);
    router.up = true;
    // As whatever added them would.
    for (const claim of model.claims)
      if (claim.router === router && !router.homes.includes(claim.eid)) add(claim);
  }

  function end(router, signal) {
    const { node } = router;
    router.up = false;
    if (signal === "SIGKILL") node.kill();
    else node.node.stop(() => node.kill());
    while (node.alive) wait(10);
  }

  function renumber(router) {
    router.addresses = router.addresses.map((address) =>
      address.replace(/\d+$/, (last) => Number(last) + 10),
    );
    router.preferred = undefined;
    router.node.setLinks(linksOf(router));
  }

  function toggleCarrier(router, name) {
    if (!router.unplugged.delete(name)) router.unplugged.add(name);
    router.node.setLinks(linksOf(router));
    return `${name} of ${router.n} ${router.unplugged.has(name) ? "loses" : "has"} carrier`;
  }

  /** Adds a prefix, moves it, or withdraws it. */
  function changeOne(touched) {
    const [eid, router] = [pick(PREFIXES), pick(running())];
    const system = router.inLayer && !isGroup(eid) && chance(0.6) ? "west" : "core";
    const isSame = (claim) =>
      claim.eid === eid && claim.system === system && (!isGroup(eid) || claim.router === router);
    const held = model.claims.find(isSame);
    // Two routers that claim one prefix at the same moment may both give it up.
    if (touched.has(eid) || (held && !held.router.up)) return [];
    touched.add(eid);
    const change = { time: sim.time.now, removed: held };
    model.claims = model.claims.filter((claim) => claim !== held);
    if (held && (held.router === router || chance(0.4))) {
      held.router.node.ask({ command: "remove", eids: [eid], layer: system });
      return [{ ...change, by: held.router, what: `${held.router.n} withdraws ${eid} from ${system}` }];
    }
    const added = { eid, router, system };
    model.claims.push(added);
    add(added);
    const what = `${router.n} adds ${eid} to ${system}${held ? `, which ${held.router.n} had` : ""}`;
    return [{ ...change, by: router, added, what }];
  }

  const describe = (changes) => changes.map(({ what }) => what).join("; ");

  /** In a network of mixed families, routers 1 and 2 join the two. */
  const mayStayDown = (router) =>
    routers.every(({ up }) => up) && (network.families !== "mixed" || router.n > 2);
  const stepClock = ({ machine }) => {
    const now = sim.time.now + sim.time.wallOffset;
    machine.clockError = pick([-now, -now, 0, -3_600_000, 3_600_000, 20 * YEAR]);
    return `its clock shows ${new Date(now + machine.clockError).toISOString()}`;
  };

  const events = {
    change() {
      const touched = new Set();
      const before = model.claims;
      const changes = changeOne(touched);
      for (let more = below(4); more > 0; more--) {
        wait(pick([0, 0, 30, 400, 900]));
        changes.push(...changeOne(touched));
      }
      const after = model.claims;
      for (const view of partialViews(changes)) {
        const kept = before.filter((claim) => !view.some(({ removed }) => removed === claim));
        model.claims = [...kept, ...view.flatMap(({ added }) => added ?? [])];
        passing();
      }
      model.claims = after;
      return { what: describe(changes), bound: changeBound(), others: 0 };
    },

    priority() {
      const router = pick(running());
      router.preferred = pick(router.addresses);
      router.node.reload(settingsOf(router));
      return { what: `${router.n} prefers ${router.preferred}`, bound: changeBound() };
    },

    restart() {
      const [router, signal] = [pick(running()), pick(["SIGTERM", "SIGKILL"])];
      const notes = [];
      end(router, signal);
      if (chance(0.3)) notes.push(stepClock(router));
      wait(pick([0, 300, 800, 1500]));
      start(router);
      const bound = isDegraded() ? BOUNDS.failure : BOUNDS.restart;
      return {
        what: `${router.n} restarts after ${signal} ${notes.join(", ")}`,
        bound,
        unregistered: unregisteredBound(),
      };
    },

    renumber() {
      const router = pick(running().filter(({ role }) => role !== "server"));
      if (isDegraded()) return undefined;
      const signal = pick(["SIGTERM", "SIGKILL"]);
      end(router, signal);
      renumber(router);
      start(router);
      // To the group's clients, a member at a new address is a Map-Server that has gone.
      const bound = router.role === "member" ? BOUNDS.failure : BOUNDS.restart;
      return {
        what: `${router.n} restarts after ${signal} at ${router.addresses}`,
        bound,
        unregistered: unregisteredBound(),
      };
    },

    /** A running router gets new addresses. Others find a pull server by DNS, and an outsider's by its file. */
    move() {
      const isNamed = network.mode === "pull" || routers.some(({ role }) => role === "outsider");
      const router = pick(running().filter(({ role }) => role !== "server" || !isNamed));
      if (isDegraded()) return undefined;
      renumber(router);
      wait(20);
      router.node.reload(settingsOf(router));
      const hasClients =
        ["server", "member"].includes(router.role) && routers.some(({ role }) => role === "client");
      return {
        what: `${router.n} moves to ${router.addresses}`,
        bound: hasClients ? BOUNDS.failure : BOUNDS.move,
      };
    },

    uplink() {
      const router = pick(routers);
      const name = [...router.unplugged].find((each) => each !== "lan") ?? uplinkOf(pick(router.addresses));
      const [pairs, isQuick] = [connected(), !isDegraded() && !["server", "member"].includes(router.role)];
      if (router.unplugged.has(name)) return { what: toggleCarrier(router, name), bound: BOUNDS.failure };
      router.unplugged.add(name);
      const isSpare = connected() === pairs;
      router.unplugged.delete(name);
      return isSpare
        ? { what: toggleCarrier(router, name), bound: isQuick ? BOUNDS.move : BOUNDS.failure }
        : undefined;
    },

    lan() {
      return { what: toggleCarrier(routers[pick([1, 4])], "lan"), bound: changeBound(), others: 0 };
    },

    stop() {
      const router = pick(running());
      if (!mayStayDown(router)) return undefined;
      end(router, "SIGTERM");
      return { what: `${router.n} stops`, bound: BOUNDS.failure };
    },

    kill() {
      const router = pick(running());
      if (!mayStayDown(router)) return undefined;
      end(router, "SIGKILL");
      return {
        what: `${router.n} is killed`,
        bound: BOUNDS.death(interval),
        others: BOUNDS.failure,
        unregistered: BOUNDS.death(interval) + BOUNDS.silence(interval),
      };
    },

    start() {
      const router = routers.find(({ up }) => !up);
      if (!router) return undefined;
      const clock = chance(0.3) ? stepClock(router) : "";
      start(router);
      return {
        what: `${router.n} starts ${clock}`,
        bound: isDegraded() ? BOUNDS.failure : BOUNDS.restart,
        unregistered: unregisteredBound(),
      };
    },

    cut() {
      const [one, other] = [pick(routers), pick(routers)];
      const a = pick(one.addresses);
      // One path, or every path of one address.
      const far = (chance(0.5) ? [other] : routers).filter((router) => router !== one);
      const oneWay = chance(0.2);
      const port = chance(0.25) ? 4341 : undefined;
      const cuts = far.flatMap(({ addresses }) =>
        addresses.filter((b) => isIpv6(a) === isIpv6(b)).slice(0, far.length > 1 ? 3 : 1),
      );
      const before = model.cuts;
      const pairs = connected();
      model.cuts = [...before, ...cuts.map((b) => ({ a, b, oneWay, port }))];
      if (cuts.length > 0 && connected() === pairs)
        return {
          what: `${a} is cut from ${cuts}${port ? ", on port 4341" : ""}${oneWay ? ", one way" : ""}`,
          bound: BOUNDS.failure,
        };
      model.cuts = before;
      return undefined;
    },

    mend() {
      if (model.cuts.length === 0) return undefined;
      model.cuts = [];
      return { what: "every path works again", bound: BOUNDS.repair(interval), others: 0 };
    },

    /** One router loses every path for a while, during which another changes a prefix. */
    partition() {
      if (isDegraded()) return undefined;
      const router = pick(routers);
      const others = routers.filter((each) => each !== router).flatMap(({ addresses }) => addresses);
      model.cuts = router.addresses.flatMap((a) => others.map((b) => ({ a, b })));
      const duration = pick([3000, 12_000, 3.5 * interval]);
      wait(duration / 2);
      const done = changeOne(new Set());
      wait(duration / 2);
      model.cuts = [];
      return {
        what: `${router.n} is cut off for ${duration} ms; ${describe(done)}`,
        bound: Math.max(BOUNDS.repair(interval), BOUNDS.death(interval)),
        others: BOUNDS.repair(interval),
      };
    },

    clock() {
      const router = pick(running());
      return { what: `at ${router.n} ${stepClock(router)}`, bound: 0 };
    },
  };

  const weights = {
    change: 9,
    priority: 1,
    restart: 4,
    renumber: 1,
    move: 2,
    uplink: 3,
    lan: 2,
    stop: 1,
    kill: 1,
    start: 4,
    cut: 3,
    mend: 1,
    partition: 1,
    clock: 1,
  };
  const kinds = Object.entries(weights).flatMap(([kind, weight]) => Array(weight).fill(kind));
  function next() {
    const kind = pick(kinds);
    const event = events[kind]();
    return event ? { kind, ...event } : next();
  }
  return { start, next };
}
