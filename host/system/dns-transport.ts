import { Resolver } from "node:dns";
import { connect } from "node:net";
import { DNS_PORT, type Endpoint, formatIp, parseEndpoint } from "../../wire/ip.ts";
import type { DnsTransport } from "../host.ts";
import { createUdpSocket } from "./udp-socket.ts";

/** How long the list of the system's name servers is kept, in milliseconds. */
const SERVERS_LIFETIME = 1000;

type Receive = (answer?: Uint8Array) => void;

/** A connected socket gets a random port, and hears only that server. */
function openUdp(server: Endpoint, query: Uint8Array, receive: Receive): () => void {
  const { socket } = createUdpSocket(server.ip);
  socket.on("message", (answer) => receive(answer));
  socket.on("error", () => receive());
  let closed = false;
  socket.once("connect", () => closed || socket.send(query));
  socket.connect(server.port, formatIp(server.ip));
  return () => {
    closed = true;
    socket.close();
  };
}

/** RFC 1035 §4.2.2: over TCP, each message is preceded by its length in two bytes. */
function openTcp(server: Endpoint, query: Uint8Array, receive: Receive): () => void {
  const socket = connect({ host: formatIp(server.ip), port: server.port });
  let received = Buffer.alloc(0);
  socket.write(Buffer.concat([Uint8Array.of(query.length >> 8, query.length), query]));
  socket.on("data", (chunk) => {
    received = Buffer.concat([received, chunk]);
    if (received.length < 2 || received.length < 2 + received.readUInt16BE()) return;
    receive(received.subarray(2, 2 + received.readUInt16BE()));
    socket.destroy();
  });
  socket.on("error", () => receive());
  socket.on("close", () => receive());
  return () => socket.destroy();
}

export class SystemDnsTransport implements DnsTransport {
  private readonly pending = new Set<() => void>();
  private servers = { list: [] as string[], until: 0 };

  open(server: Endpoint, tcp: boolean, query: Uint8Array, receive: Receive): () => void {
    const close = (): void => {
      if (this.pending.delete(close)) closeSocket();
    };
    const closeSocket = (tcp ? openTcp : openUdp)(server, query, (answer) => {
      // Deferred, so that `receive` is never called before `open` returns, or after `close`.
      queueMicrotask(() => this.pending.has(close) && receive(answer));
    });
    this.pending.add(close);
    return close;
  }

  systemServers(): readonly Endpoint[] {
    // A new resolver reads the system's settings again, which DHCP may have changed.
    if (performance.now() >= this.servers.until)
      this.servers = { list: new Resolver().getServers(), until: performance.now() + SERVERS_LIFETIME };
    return this.servers.list
      .filter((server) => !server.includes("%"))
      .map((server) => parseEndpoint(server, DNS_PORT));
  }

  close(): void {
    for (const close of this.pending) close();
  }
}
