// Simulated routers with tunnels, and a packet from a host behind one of them.
import { SITES } from "./peer.ts";
import { Sim } from "./sim.ts";
import { udpPacket } from "./sim-tunnels.ts";

export const address = (n) => `192.0.2.${n}`;
export const address6 = (n) => `2001:db8:f::${n}`;
export const PULL = { mode: "pull", domain: "ms.test", modulus: 1, "lookup-lengths": { "10.0.0.0/8": 24 } };
export const push = (seeds = [address(1)]) => ({ mode: "push", group: "233.252.1.1", key: "group", seeds });

/** Router `n` has 10.n.0.0/24. */
export class Sites extends Sim {
  routers = new Map();

  /** `decent` is the block that every router gets, unless it is given `map-servers`. */
  constructor(decent, ...sets) {
    super();
    this.decent = decent;
    for (const [index, servers] of sets.entries()) this.publish(`${index}.ms.test`, ...servers);
  }

  router(n, settings = {}, files = undefined, machine = {}) {
    const system = settings["map-servers"] ? {} : { decent: this.decent };
    const defaults = {
      rloc: address(n),
      sites: SITES,
      eids: [`10.${n}.0.0/24`],
      tunnel: { routes: ["10.0.0.0/8"] },
    };
    this.routers.set(
      n,
      this.start({ ...defaults, ...system, ...settings }, files, { clockError: 0, ...machine }),
    );
    return this.routers.get(n);
  }

  /** Starts router `n` again, with its files. */
  again(n, changes) {
    this.routers.set(n, this.routers.get(n).restart(changes));
    return this.routers.get(n);
  }

  /** Sends one packet, and returns where it is after `wait`: the routers that got it, "native" or "nowhere". */
  ping(from, destination, wait = 50) {
    for (const { tunnels } of this.routers.values()) tunnels.delivered.length = tunnels.native.length = 0;
    const sender = this.routers.get(from);
    sender.tunnels.inject(udpPacket(`10.${from}.0.1`, destination));
    this.run(wait);
    return this.whereIs(from);
  }

  whereIs(from) {
    if (this.routers.get(from).tunnels.native.length > 0) return "native";
    const got = [...this.routers].filter(([n]) => n !== from);
    return got.flatMap(([n, { tunnels }]) => tunnels.delivered.map(() => n)).join("+") || "nowhere";
  }

  /** Keeps a flow going for `duration`, and returns where its last packet went. */
  flow(from, destination, duration) {
    for (let left = duration; left > 0; left -= 100) this.ping(from, destination, 100);
    return this.ping(from, destination);
  }
}

export async function findings(node) {
  return (await node.ask({ command: "doctor" })).map(
    ({ level, subject, message }) => `${level} ${subject}: ${message}`,
  );
}
