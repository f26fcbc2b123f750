// TLS on the simulated network. A stream loses nothing: what the network drops is sent again, and holds up the rest.
import { createHash, randomUUID } from "node:crypto";
import { ipKey, parseIp } from "../../wire/ip.ts";

const PORT = 4344;
const RETRANSMIT = 200;
const GROUP = parseIp("239.255.43.44");

export class SimStreams {
  port = PORT;

  constructor(node, { dncp }) {
    const { sim, files } = node;
    Object.assign(this, { node, sim, secret: dncp.trust.keys?.[0].fingerprint });
    if (!this.secret && !files.has("certificate"))
      files.set("certificate", createHash("sha256").update(randomUUID()).digest("hex"));
    const issuer = files.has("issuer") ? [{ fingerprint: files.get("issuer"), name: "issuer" }] : [];
    this.chain = this.secret
      ? []
      : [
          {
            fingerprint: files.get("certificate"),
            get name() {
              return node.address;
            },
          },
          ...issuer,
        ];
    this.discovery = dncp.device && {
      send: (bytes) => node.alive && sim.send({ ip: node.ip, port: PORT }, { ip: GROUP, port: PORT }, bytes),
      onDatagram: (receive) =>
        sim.join(GROUP, node.ip, ({ bytes, from }) => node.alive && receive(bytes, from.ip)),
    };
  }

  listen(ip) {
    this.sim.streams.set(ipKey(ip), this);
  }

  onStream(accept) {
    this.accept = accept;
  }

  onRefusal(report) {
    this.report = report;
  }

  dial(from, to, done) {
    const { sim } = this;
    const other = sim.streams.get(ipKey(to));
    const after = (delay, action) => sim.time.at(sim.time.now + delay, () => this.node.alive && action());
    if (!other?.node.alive) return after(sim.delay, () => done("nothing listens"));
    if (this.#isCut(from, to) || other.#isCut(to, from)) return after(5000, () => done("it does not answer"));
    return after(4 * sim.delay, () => {
      if (other.secret !== this.secret) {
        other.report(from, "the TLS handshake failed");
        return done("the TLS handshake failed");
      }
      const ends = [this.#end(other, from, to, () => ends[1]), other.#end(this, to, from, () => ends[0])];
      if (other.node.alive) other.accept(ends[1]);
      return done(ends[0]);
    });
  }

  #isCut(from, to) {
    const other = this.sim.streams.get(ipKey(to));
    if (!this.node.interfaces.carries(from) || !other.node.interfaces.carries(to)) return true;
    return this.sim.cut({
      from: { ip: from, port: PORT },
      to: { ip: to, port: PORT },
      receiver: to,
      bytes: new Uint8Array(),
    });
  }

  #end(other, local, address, far) {
    const { sim } = this;
    const queue = [];
    const pump = () => {
      if (this.#isCut(local, address) || sim.random.fraction() < sim.loss)
        return end.closed || sim.time.at(sim.time.now + RETRANSMIT, pump);
      const all = queue.splice(0);
      if (!other.node.alive) return end.closed || !this.node.alive || end.hungUp?.();
      for (const bytes of all) {
        // In two parts, since a stream keeps no boundaries.
        if (bytes)
          for (const part of [bytes.slice(0, 7), bytes.slice(7)]) far().closed || far().receive?.(part);
        else if (!far().closed) far().hungUp?.();
      }
      return undefined;
    };
    const push = (bytes) =>
      this.node.alive && queue.push(bytes) === 1 && sim.time.at(sim.time.now + sim.delay, pump);
    const end = {
      address,
      local,
      chain: other.chain,
      send: (bytes) => {
        sim.trace?.push({
          from: { ip: local, port: PORT },
          to: { ip: address, port: PORT },
          bytes,
          time: sim.time.now,
        });
        if (!end.closed) push(bytes);
      },
      close: () => {
        end.closed = true;
        push(undefined);
      },
      onData: (receive) => Object.assign(end, { receive }),
      onClose: (hungUp) => Object.assign(end, { hungUp }),
    };
    return end;
  }
}
