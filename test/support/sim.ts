// Whole nodes on a simulated network, with virtual time and a seed. Nothing here opens a socket.

import { stringify } from "yaml";
import { handleRequest } from "../../admin/requests.ts";
import { view } from "../../admin/views.ts";
import { answerQuery } from "../../cli/lab/dns-server.ts";
import { loadConfig } from "../../config/load.ts";
import { Source } from "../../config/source.ts";
import { applyReload, checkReload } from "../../daemon/reload.ts";
import { VERSION } from "../../host/system/version.ts";
import { LispNode, portsOf } from "../../node/node.ts";
import { Writer } from "../../wire/bytes.ts";
import { formatIp, ipKey, isMulticast, parseIp } from "../../wire/ip.ts";
import { Peer } from "./peer.ts";
import { SimTime, seededRandom } from "./sim-clock.ts";
import { SimMachine } from "./sim-machine.ts";
import { SimStreams } from "./sim-streams.ts";
import { SimTunnels } from "./sim-tunnels.ts";

/** Long enough for a pull server that has just started to deny what is not registered. */
export const START_GRACE = 3100;
const DISK_DELAY = 2;
const endpointKey = ({ ip, port }) => `${port} ${ipKey(ip)}`;

class SimNode {
  alive = true;
  logs = [];

  /** `machine` has what outlasts a restart beside the files: its interfaces, its clock's error, NERD copies and cipher. */
  constructor(sim, settings, files, machine) {
    Object.assign(this, { sim, settings, files, machine });
    const clock = sim.time.clock(() => this.alive);
    const { config } = loadConfig(new Source("/sim/node.yaml", stringify(settings)), {});
    this.ports = portsOf(config);
    this.interfaces = new SimMachine(this, machine);
    this.tunnels = new SimTunnels(sim, (ip) => this.interfaces.carries(ip), machine.bypass);
    const transport = this.#transport();
    this.streams = config.dncp && new SimStreams(this, config);
    this.interfaces.bind(config.rlocs);
    const record = (level) => (fields, message) => this.logs.push({ level, message, ...fields });
    this.node = new LispNode(
      {
        clock: { ...clock, wall: () => clock.wall() + machine.clockError },
        version: VERSION,
        nerd: machine.nerd,
        neighbours: machine.neighbours,
        random: seededRandom(sim.random.u32()),
        transport,
        machine: this.interfaces,
        dnsTransport: this.#dnsTransport(),
        disk: this.#disk(),
        tunnels: config.tunnels.length > 0 ? this.tunnels : undefined,
        streams: this.streams,
        log: { info: record("info"), warn: record("warn"), error: record("error") },
      },
      config,
      machine.cipher,
    );
    this.node.start(() => undefined);
  }

  /** Its first RLOC. */
  get ip() {
    return this.node?.rlocs.addresses[0] ?? this.firstBound;
  }

  get address() {
    return formatIp(this.ip);
  }

  /** Changes the machine's interfaces, as `SimMachine.change` describes. */
  setLinks(links) {
    this.interfaces.change(links);
  }

  listenOn(ip) {
    this.firstBound ??= ip;
    for (const port of this.ports) this.sim.listen({ ip, port }, this.deliver);
    this.streams?.listen(ip);
  }

  get system() {
    return this.node.systems.core;
  }

  show(topic, layer) {
    return [...view(this.node, topic, layer)];
  }

  /** As the control socket would be asked. */
  ask(request) {
    return handleRequest(this.node, request).then((rows) => [...rows]);
  }

  add(eid, layer) {
    return this.ask({ command: "add", eids: [eid], ttl: 10, proxyReply: true, merge: false, layer });
  }

  /** Counts by reason. */
  get drops() {
    return Object.fromEntries(this.node.context.drops.list().map(({ reason, count }) => [reason, count]));
  }

  /** What is registered here: the locators of each EID. */
  get table() {
    return Object.fromEntries(
      this.show("mappings").map(({ eid, locators }) => [
        eid,
        locators.map(({ address }) => address).join(" "),
      ]),
    );
  }

  get members() {
    return this.show("members").flatMap(({ address, xtrId }) => (xtrId ? [address] : []));
  }

  /** As SIGHUP does. Returns the warnings, and throws where the node refuses. */
  reload(changes) {
    const settings = { ...this.settings, ...changes };
    const loaded = loadConfig(new Source("/sim/node.yaml", stringify(settings)), {});
    checkReload(this.node, loaded);
    this.interfaces.bind(loaded.config.rlocs);
    applyReload(this.node, loaded);
    this.settings = settings;
    return loaded.source.problems;
  }

  kill() {
    this.alive = false;
  }

  /** As SIGTERM does. Returns how long it took. */
  stop() {
    const start = this.sim.time.now;
    this.node.stop(() => this.kill());
    this.sim.until(() => !this.alive, 10_000, 1);
    return this.sim.time.now - start;
  }

  /** As `kill -9` and a new start with the same state directory do. */
  restart(changes = {}) {
    this.kill();
    return this.sim.start({ ...this.settings, ...changes }, this.files, this.machine);
  }

  #transport() {
    const writer = new Writer();
    let receive = (_datagram) => undefined;
    const deliver = ({ from, to, bytes, ttl, tos }) => {
      // Lent at an offset and then overwritten, as a batching transport would.
      const buffer = new Uint8Array(bytes.length + 6).fill(0xee);
      buffer.set(bytes, 3);
      const isOpen =
        isMulticast(to.ip) || (this.interfaces.carries(to.ip) && !this.interfaces.cannotListen(to.ip));
      if (this.alive && isOpen) receive({ buffer, start: 3, end: 3 + bytes.length, from, to, ttl, tos });
      buffer.fill(0xee);
    };
    this.deliver = deliver;
    return {
      name: "simulated",
      begin: () => writer.reset(),
      send: (from, to) =>
        this.alive && this.interfaces.carries(from.ip) && this.sim.send(from, to, writer.toBytes()),
      join: (group) => this.sim.join(group, this.ip, deliver),
      onDatagram: (handler) => {
        receive = handler;
      },
      onSendError: () => undefined,
    };
  }

  #dnsTransport() {
    return {
      systemServers: () => [{ ip: parseIp("198.51.100.53"), port: 53 }],
      open: (server, tcp, query, receive) => {
        let open = true;
        for (const answer of [this.sim.dns(query, { server: formatIp(server.ip), tcp }) ?? []].flat()) {
          this.sim.time.at(this.sim.time.now + 1, () => open && this.alive && receive(answer));
        }
        return () => {
          open = false;
        };
      },
    };
  }

  #disk() {
    const writeNow = (name, data) => this.files.set(name, data);
    const queued = new Map();
    return {
      read: (name, isValid) => {
        const data = this.files.has(name) ? JSON.parse(JSON.stringify(this.files.get(name))) : undefined;
        if (data !== undefined && !isValid(data)) throw new Error(`${name} is damaged`);
        return data;
      },
      writeNow,
      write: (name, snapshot, done) => {
        if (!queued.has(name)) {
          queued.set(name, []);
          this.sim.time.at(this.sim.time.now + DISK_DELAY, () => {
            const waiting = queued.get(name);
            queued.delete(name);
            if (!this.alive) return;
            writeNow(name, snapshot());
            for (const each of waiting) each?.();
          });
        }
        queued.get(name).push(done);
      },
    };
  }
}

export class Sim {
  time = new SimTime();
  /** A packet takes `delay` plus up to `jitter` milliseconds. */
  delay = 1;
  jitter = 0;
  loss = 0;
  /** The share of packets that arrive twice. */
  duplication = 0;
  /** Says which packets the network loses for certain. */
  cut = (_packet) => false;
  /** Every packet sent, where a test sets this to a list. */
  trace;
  /** Who listens for streams, by address. */
  streams = new Map();
  zone = new Map();
  /** Gives the answers to a DNS query: one, several or none. */
  dns = (query, _how) => answerQuery(this.zone, query);
  #listeners = new Map();
  #joined = new Set();

  constructor(seed = 1) {
    this.random = seededRandom(seed);
  }

  start(settings, files = new Map(), machine = { clockError: 0 }) {
    return new SimNode(this, settings, files, machine);
  }

  /** A router or client that the test plays itself. */
  peer(address, port = 4342) {
    return new Peer(this, { ip: parseIp(address), port });
  }

  publish(name, ...addresses) {
    this.zone.set(name, addresses.map(parseIp));
  }

  listen(endpoint, receive) {
    this.#listeners.set(endpointKey(endpoint), receive);
  }

  join(group, ip, receive) {
    const member = { group: ipKey(group), ip, receive };
    this.#joined.add(member);
    return () => this.#joined.delete(member);
  }

  /** `cut` sees a multicast packet once for each member, with that member's address as `receiver`. */
  send(from, to, bytes, outer = {}) {
    const packet = { from, to, bytes, time: this.time.now, ...outer };
    this.trace?.push(packet);
    const carry = (receiver, deliver) => {
      if (this.cut({ ...packet, receiver }) || this.random.fraction() < this.loss) return;
      const copies = this.duplication > 0 && this.random.fraction() < this.duplication ? 2 : 1;
      for (let copy = 0; copy < copies; copy++)
        this.time.at(this.time.now + this.delay + Math.floor(this.random.fraction() * this.jitter), deliver);
    };
    if (!isMulticast(to.ip)) carry(to.ip, () => this.#listeners.get(endpointKey(to))?.(packet));
    for (const { group, ip, receive } of this.#joined)
      if (group === ipKey(to.ip)) carry(ip, () => receive(packet));
  }

  run(duration) {
    this.time.run(duration);
  }

  until(condition, limit, step = 10) {
    for (const end = this.time.now + limit; !condition(); this.run(step)) {
      if (this.time.now >= end)
        throw new Error(`still false after ${limit} ms of virtual time: ${condition}`);
    }
  }
}
