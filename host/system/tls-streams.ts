import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { connect as connectTcp, createServer, type Server, type Socket } from "node:net";
import {
  connect,
  createServer as createTlsServer,
  type DetailedPeerCertificate,
  type TLSSocket,
  type TlsOptions,
} from "node:tls";
import { sameBytes } from "../../wire/bytes.ts";
import { formatIp, type Ip } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { Certificate, Discovery, Stream, Streams } from "../streams.ts";
import type { KnownTime } from "./known-time.ts";
import { peerIp } from "./udp-socket.ts";
import { dateFault } from "./wall-clock.ts";

export const DNCP_PORT = 4344;
const HANDSHAKE_TIMEOUT = 5000;
const MAX_SOCKETS = 2048;
const MAX_CHAIN = 4;
/** A peer that leaves this much unread is given up on. */
const MAX_UNSENT = 64 << 20;

/** Pre-shared keys by identity, of which the first is offered; or PEM. With no `ca`, the caller judges the chain. */
export type Credentials =
  | { readonly keys: ReadonlyMap<string, Uint8Array> }
  | { readonly cert: string; readonly key: string; readonly ca?: string | undefined };

interface Setup {
  readonly credentials: Credentials;
  readonly chain: readonly Certificate[];
  readonly common: TlsOptions;
  readonly handshaker: Server;
}

function keepsTrust(before: Credentials, after: Credentials): boolean {
  if ("cert" in before) return "cert" in after && before.ca === after.ca && before.cert === after.cert;
  return (
    "keys" in after &&
    [...before.keys].every(([name, key]) => sameBytes(key, after.keys.get(name) ?? new Uint8Array()))
  );
}

function describe(certificate: X509Certificate): Certificate {
  const name = /^CN=(.*)$/m.exec(certificate.subject ?? "")?.[1] ?? "";
  return { fingerprint: certificate.fingerprint256.replaceAll(":", "").toLowerCase(), name };
}

/** As far as each certificate is really signed by the next: the peer chooses what it sends. */
function chainOf(socket: TLSSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  let sent: Partial<DetailedPeerCertificate> | undefined = socket.getPeerCertificate(true);
  for (; sent?.raw && chain.length < MAX_CHAIN; sent = sent.issuerCertificate) {
    const [child, certificate] = [chain.at(-1), new X509Certificate(sent.raw)];
    if (
      child &&
      (child.raw.equals(certificate.raw) || !certificate.ca || !child.verify(certificate.publicKey))
    )
      break;
    chain.push(certificate);
  }
  return chain;
}

function expiryOf(chain: readonly X509Certificate[]): number {
  return Math.min(...chain.map(({ validTo }) => Date.parse(validTo)));
}

function dateCause(code: unknown): string | undefined {
  const fault = dateFault(code);
  return fault && `its certificate, or an issuer's, ${fault}`;
}

function causeOf(error: unknown): string {
  const code = errorCode(error) ?? errorMessage(error);
  if (code === "ECONNREFUSED")
    return `nothing listens on its TCP port ${DNCP_PORT}; it is down, or has no dncp block`;
  if (/^E(?!RR_)[A-Z]+$/.test(code) && code !== "ECONNRESET") return `no connection (${code})`;
  return (
    dateCause(code) ?? `the TLS handshake failed (${code}); compare the dncp key or certificates at both ends`
  );
}

/** TLS 1.3 over TCP. */
export class TlsStreams implements Streams {
  readonly port = DNCP_PORT;
  private setup: Setup;
  private readonly listeners: Server[] = [];
  private readonly sockets = new Set<Socket>();
  private readonly callers = new WeakMap<object, Ip>();
  /** When the chain expires, for each connection that the authority's signature let in. */
  private readonly expiries = new Map<TLSSocket, number>();
  private accept: ((stream: Stream) => void) | undefined;
  private report: ((from: Ip, cause: string) => void) | undefined;

  /** @param onError is given what a receiver throws, which would otherwise end the process */
  constructor(
    credentials: Credentials,
    readonly discovery: Discovery | undefined,
    private readonly knownTime: KnownTime,
    private readonly onError: (error: unknown) => void,
  ) {
    this.setup = this.prepare(credentials);
    this.witnessOwn();
    knownTime.onStep(() => {
      this.witnessOwn();
      // The clock that let a connection in may have been behind.
      for (const [socket, expiry] of this.expiries) if (expiry < Date.now()) socket.destroy();
    });
  }

  get chain(): readonly Certificate[] {
    return this.setup.chain;
  }

  /** A connection that was let in by what is no longer trusted must not outlast it, so then all are made anew. */
  use(setup: Setup): void {
    const revokes = !keepsTrust(this.setup.credentials, setup.credentials);
    this.setup = setup;
    this.witnessOwn();
    if (revokes) for (const socket of this.sockets) socket.destroy();
  }

  /** Throws where OpenSSL refuses the credentials. It changes nothing. */
  prepare(credentials: Credentials): Setup {
    const psk = "keys" in credentials ? credentials.keys : undefined;
    const pems =
      "cert" in credentials
        ? credentials.cert.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g)
        : [];
    const chain = (pems ?? []).map((pem) => describe(new X509Certificate(pem)));
    const common: TlsOptions = {
      minVersion: "TLSv1.3",
      // OpenSSL ties a key that is given this way to SHA-256.
      ...("cert" in credentials
        ? { ...credentials, ca: credentials.ca ?? [] }
        : { ciphers: "TLS_AES_128_GCM_SHA256" }),
      rejectUnauthorized: "ca" in credentials && credentials.ca !== undefined,
    };
    const options: TlsOptions = {
      ...common,
      // A refusal by TLS itself would not say whom it refused.
      rejectUnauthorized: false,
      requestCert: !psk,
      handshakeTimeout: HANDSHAKE_TIMEOUT,
      ...(psk && { pskCallback: (_socket, identity) => psk.get(identity) ?? null }),
    };
    const handshaker = createTlsServer(options, (socket) => this.onSecure(socket)).on(
      "tlsClientError",
      (error, socket) => {
        const from = this.callers.get(Reflect.get(socket, "_parent") ?? socket);
        if (from && errorCode(error) !== "ECONNRESET") this.report?.(from, causeOf(error));
        socket.destroy();
      },
    );
    return { credentials, chain, common, handshaker };
  }

  async listen(ip: Ip): Promise<void> {
    const listener = createServer((socket) => {
      if (!socket.remoteAddress || !this.accept || this.sockets.size >= MAX_SOCKETS) socket.destroy();
      else {
        this.callers.set(this.track(socket), peerIp(socket.remoteAddress));
        this.setup.handshaker.emit("connection", socket);
      }
    });
    await once(listener.listen(DNCP_PORT, formatIp(ip)), "listening");
    this.listeners.push(listener.on("error", this.onError));
  }

  dial(from: Ip, to: Ip, done: (result: Stream | string) => void): void {
    const { credentials, common } = this.setup;
    const [offered] = "keys" in credentials ? credentials.keys : [];
    const socket: TLSSocket = connect({
      ...common,
      socket: this.track(connectTcp({ host: formatIp(to), port: DNCP_PORT, localAddress: formatIp(from) })),
      // A member is known by its key or its certificate, and not by a name.
      checkServerIdentity: () => undefined,
      pskCallback: offered && (() => ({ identity: offered[0], psk: offered[1] })),
    });
    let settled = false;
    const finish = (result: Stream | string): void => {
      if (typeof result === "string") socket.destroy();
      if (!settled) this.guarded(() => done(result));
      settled = true;
    };
    socket.setTimeout(HANDSHAKE_TIMEOUT, () => finish("it does not answer"));
    socket.on("error", (error) => finish(causeOf(error))).on("close", () => finish("it hangs up at once"));
    socket.once("secureConnect", () => {
      const stream = this.wrap(socket.setTimeout(0), to);
      // A server that lacks the key can still finish a handshake, with any certificate.
      finish(
        offered && stream.chain.length > 0
          ? "it shows a certificate, and this node uses a key"
          : ((common.rejectUnauthorized ? this.checkExpiry(socket) : undefined) ?? stream),
      );
    });
  }

  onStream(accept: (stream: Stream) => void): void {
    this.accept = accept;
  }

  onRefusal(report: (from: Ip, cause: string) => void): void {
    this.report = report;
  }

  async close(): Promise<void> {
    for (const socket of this.sockets) socket.destroy();
    await Promise.all(this.listeners.splice(0).map((listener) => once(listener.close(), "close")));
  }

  /** An authority has signed the date from which this node's certificate is valid. */
  private witnessOwn(): void {
    const { credentials } = this.setup;
    if ("cert" in credentials && credentials.ca !== undefined)
      this.knownTime.witness(Date.parse(new X509Certificate(credentials.cert).validFrom));
  }

  private onSecure(socket: TLSSocket): void {
    socket.on("error", () => socket.destroy());
    const from = socket.remoteAddress ? peerIp(socket.remoteAddress) : undefined;
    const refusal = this.setup.common.rejectUnauthorized ? this.checkCaller(socket) : undefined;
    if (from && refusal) this.report?.(from, refusal);
    if (from && !refusal) this.guarded(() => this.accept?.(this.wrap(socket, from)));
    else socket.destroy();
  }

  /** Returns why the authority does not vouch for a caller, where it does not. */
  private checkCaller(socket: TLSSocket): string | undefined {
    if (socket.authorized && socket.getPeerCertificate().raw) return this.checkExpiry(socket);
    const code = socket.authorizationError;
    return dateCause(code) ?? `its certificate is not from the dncp ca (${code})`;
  }

  /** OpenSSL has judged the chain's dates by the clock alone, which may have been set back. */
  private checkExpiry(socket: TLSSocket): string | undefined {
    const { knownTime } = this;
    const chain = chainOf(socket);
    const expiry = expiryOf(chain);
    // With a clock that is not behind, OpenSSL's verdict stands: it may have found a renewed issuer.
    if (Date.now() < knownTime.latest && expiry < knownTime.latest)
      return `its certificate, or an issuer's, has expired; ${knownTime.problem ?? "renew it"}`;
    if (chain[0]) knownTime.witness(Date.parse(chain[0].validFrom));
    this.expiries.set(socket, expiry);
    socket.on("close", () => this.expiries.delete(socket));
    return undefined;
  }

  private track(socket: Socket): Socket {
    this.sockets.add(socket);
    return socket
      .setNoDelay()
      .on("error", () => undefined)
      .on("close", () => this.sockets.delete(socket));
  }

  private guarded(work: () => void): void {
    try {
      work();
    } catch (error) {
      this.onError(error);
    }
  }

  private wrap(socket: TLSSocket, address: Ip): Stream {
    return {
      address,
      chain: chainOf(socket).map(describe),
      send: (bytes) => void (socket.writableLength > MAX_UNSENT ? socket.destroy() : socket.write(bytes)),
      close: () => void socket.destroy(),
      onData: (receive) => void socket.on("data", (bytes) => this.guarded(() => receive(bytes))),
      onClose: (closed) => void socket.on("close", () => this.guarded(closed)),
    };
  }
}
