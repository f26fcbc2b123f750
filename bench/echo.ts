/** The ceiling: the node's transport, sending every datagram straight back. */
import { BatchTransport } from "../host/linux/batch-transport.ts";
import { CONTROL_PORT, parseIp } from "../wire/ip.ts";
import { libc } from "./generator.ts";

const transport = new BatchTransport(libc());
transport.onDatagram(({ buffer, start, end, from, to }) => {
  transport.begin().bytes(buffer.subarray(start, end));
  transport.send(to, from);
});
await transport.bind({ ip: parseIp(process.argv[2] ?? ""), port: CONTROL_PORT });
