// One end of a TCP transfer. Each prints the SHA-256 of the bytes that it handled.
//   node transfer.js receive PORT
//   node transfer.js send PORT ADDRESS MEGABYTES
import { createHash, randomBytes } from "node:crypto";
import { connect, createServer } from "node:net";
import { pipeline } from "node:stream/promises";

const [role, port, host, megabytes] = process.argv.slice(2);
const hash = createHash("sha256");

function* chunks() {
  for (let n = 0; n < Number(megabytes); n++) {
    const chunk = randomBytes(1_000_000);
    hash.update(chunk);
    yield chunk;
  }
}

if (role === "send") {
  await pipeline(chunks, connect(Number(port), host));
  console.log(hash.digest("hex"));
} else {
  const server = createServer(async (socket) => {
    for await (const chunk of socket) hash.update(chunk);
    console.log(`${socket.bytesRead} ${hash.digest("hex")}`);
    server.close();
  });
  server.listen(Number(port), () => console.log("listening"));
}
