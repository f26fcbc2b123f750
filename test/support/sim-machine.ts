// The interfaces of a simulated node. Until a test gives it some, it has every address that its file names.

import { linkOf } from "../../host/machine.ts";
import { addressesOf } from "../../node/find-rlocs.ts";
import { includesIp, parseIp } from "../../wire/ip.ts";

/** As the daemon waits for further changes. */
const SETTLE = 10;

export class SimMachine {
  problems = [];
  imported = [];
  #watchers = [];
  #bound = [];

  /** `state.links` is like `{ wan0: { addresses: ["192.0.2.1"], working: false } }`, and outlasts a restart. */
  constructor(node, state) {
    Object.assign(this, { node, state });
    this.links = this.#read();
  }

  #read() {
    return Object.entries(this.state.links ?? {}).map(
      ([name, { addresses = [], working = true }], index) => ({
        name,
        index: index + 1,
        working,
        addresses: addresses.map((each) => ({
          ip: parseIp(each.address ?? each),
          state: each.state ?? "stable",
        })),
      }),
    );
  }

  /** Whether packets can be sent from the address, and arrive at it. */
  carries(ip) {
    return !this.state.links || linkOf(ip, this.actual ?? this.links)?.working === true;
  }

  /** Changes some interfaces. One that is given as undefined is deleted. */
  change(links) {
    const all = Object.entries({ ...this.state.links, ...links }).filter(([, link]) => link);
    this.state.links = Object.fromEntries(
      all.map(([name, link]) => [name, { ...this.state.links?.[name], ...link }]),
    );
    this.actual = this.#read();
    const { time } = this.node.sim;
    time.at(time.now + SETTLE, () => {
      if (!this.node.alive) return;
      this.links = this.actual;
      this.bind(this.node.node.config.rlocs);
      for (const watcher of this.#watchers) watcher();
    });
  }

  bind(settings) {
    const wanted = settings.flatMap((setting) => addressesOf(setting, this.links, this.#bound));
    this.#bound = wanted.filter((ip) => !this.state.links || linkOf(ip, this.links));
    for (const ip of this.#bound) this.node.listenOn(ip);
  }

  cannotListen(ip) {
    return includesIp(this.#bound, ip) ? undefined : { kind: "absent" };
  }

  watch(watcher) {
    this.#watchers.push(watcher);
  }
}
