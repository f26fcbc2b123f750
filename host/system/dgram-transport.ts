import type { SocketAsPromised } from "dgram-as-promised";
import { sameBytes, Writer } from "../../wire/bytes.ts";
import { CONTROL_PORT, type Endpoint, formatIp, type Ip, ipKey, isMulticast } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { BoundTransport, Datagram, Underlay } from "../host.ts";
import { bindUdp, createUdpSocket, interfaceAddress, peerIp, SOCKET_BUFFER } from "./udp-socket.ts";

interface Bound {
  readonly endpoint: Endpoint;
  readonly socket: SocketAsPromised;
}

/** The portable transport: one `node:dgram` socket for each endpoint. */
export class DgramTransport implements BoundTransport {
  readonly name = "dgram";
  private readonly writer = new Writer();
  private bound: Bound[] = [];
  private readonly groups = new Map<string, Underlay>();
  private receive: ((datagram: Datagram) => void) | undefined;
  private report: ((to: Endpoint, cause: string) => void) | undefined;

  constructor(private readonly groupPort = CONTROL_PORT) {}

  /** Returns the endpoint that was bound, whose port the system picks where 0 was asked for. */
  async bind(wanted: Endpoint): Promise<Endpoint> {
    const socket = createUdpSocket(wanted.ip);
    const endpoint = { ip: wanted.ip, port: await bindUdp(socket, wanted.ip, wanted.port) };
    this.listen(socket, endpoint);
    return endpoint;
  }

  unbind(ip: Ip): Promise<void> {
    return this.release(({ endpoint }) => sameBytes(endpoint.ip, ip));
  }

  join(group: Ip, underlay: Underlay): () => void {
    const endpoint = { ip: group, port: this.groupPort };
    const socket = createUdpSocket(group, true);
    this.groups.set(ipKey(group), underlay);
    // Bound to the group's own address, which other nodes on this machine may share.
    const joined = bindUdp(socket, group, this.groupPort, underlay.device)
      .then(() => {
        this.listen(socket, endpoint);
        socket.addMembership(formatIp(group), interfaceAddress(underlay.device, group));
      })
      .catch((error: unknown) =>
        this.report?.(endpoint, `cannot join on ${underlay.device}: ${errorMessage(error)}`),
      );
    return () => {
      this.groups.delete(ipKey(group));
      void joined.then(() => this.release((bound) => bound.socket === socket));
    };
  }

  private listen(socket: SocketAsPromised, endpoint: Endpoint): void {
    try {
      socket.setRecvBufferSize(SOCKET_BUFFER);
    } catch {
      // BSD refuses a size over its limit instead of cutting it, and keeps its default.
    }
    socket.socket.on("message", (buffer, { address, port }) => {
      this.receive?.({
        buffer,
        start: 0,
        end: buffer.length,
        from: { ip: peerIp(address), port },
        to: endpoint,
      });
    });
    socket.socket.on("error", (error) => this.report?.(endpoint, errorCode(error) ?? error.message));
    this.bound.push({ endpoint, socket });
  }

  begin(): Writer {
    return this.writer.reset();
  }

  send(from: Endpoint, to: Endpoint): void {
    const bound = this.bound.find(
      ({ endpoint }) => endpoint.port === from.port && sameBytes(endpoint.ip, from.ip),
    );
    if (!bound) {
      this.report?.(to, "the socket is closed");
      return;
    }
    const underlay = isMulticast(to.ip) ? this.groups.get(ipKey(to.ip)) : undefined;
    try {
      if (underlay)
        bound.socket
          .setMulticastInterface(interfaceAddress(underlay.device, to.ip))
          .setMulticastTTL(underlay.ttl);
    } catch (error) {
      this.report?.(to, errorMessage(error));
      return;
    }
    // The system may queue the datagram, so it gets a copy: the writer's buffer is about to be reused.
    const bytes = Buffer.from(this.writer.buffer.subarray(0, this.writer.length));
    bound.socket.socket.send(bytes, to.port, formatIp(to.ip), (error) => {
      if (error) this.report?.(to, errorCode(error) ?? error.message);
    });
  }

  onDatagram(receive: (datagram: Datagram) => void): void {
    this.receive = receive;
  }

  onSendError(report: (to: Endpoint, cause: string) => void): void {
    this.report = report;
  }

  close(): Promise<void> {
    return this.release(() => true);
  }

  private async release(chosen: (bound: Bound) => boolean): Promise<void> {
    const closing = this.bound.filter(chosen);
    this.bound = this.bound.filter((bound) => !closing.includes(bound));
    await Promise.all(closing.map(({ socket }) => socket.close()));
  }
}
