import type { SocketAsPromised } from "dgram-as-promised";
import { sameBytes, Writer } from "../wire/bytes.ts";
import { type Endpoint, formatIp } from "../wire/ip.ts";
import { errorCode } from "./errors.ts";
import type { Datagram, Transport } from "./host.ts";
import { bindUdp, createUdpSocket, peerIp } from "./udp-socket.ts";

/** Room for a burst from every member at once. The kernel cuts it to net.core.rmem_max. */
const RECEIVE_BUFFER = 4 << 20;

/** The portable transport: one `node:dgram` socket for each endpoint. */
export class DgramTransport implements Transport {
  private readonly writer = new Writer();
  private readonly bound: { readonly endpoint: Endpoint; readonly socket: SocketAsPromised }[] = [];
  private receive: ((datagram: Datagram) => void) | undefined;
  private report: ((to: Endpoint, cause: string) => void) | undefined;

  /** Returns the endpoint that was bound, whose port the system picks where 0 was asked for. */
  async bind(wanted: Endpoint): Promise<Endpoint> {
    const socket = createUdpSocket(wanted.ip);
    const endpoint = { ip: wanted.ip, port: await bindUdp(socket, wanted.ip, wanted.port) };
    try {
      socket.setRecvBufferSize(RECEIVE_BUFFER);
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
    return endpoint;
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
    // The system may queue the datagram, so it gets a copy of the lent buffer.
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

  async close(): Promise<void> {
    await Promise.all(this.bound.splice(0).map(({ socket }) => socket.close()));
  }
}
