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
import { formatIp, type Ip, ipKey } from "../../wire/ip.ts";
import { errorCode, errorMessage } from "../errors.ts";
import type { Certificate, Discovery, Stream, Streams } from "../streams.ts";
import type { KnownTime } from "./known-time.ts";
import { peerIp } from "./udp-socket.ts";
import { dateFault } from "./wall-clock.ts";

export const DNCP_PORT = 4344;
const HANDSHAKE_TIMEOUT = 5000;
const MAX_SOCKETS = 2048;
const MAX_CHAIN = 4;
/** A connection is closed if the peer leaves this many bytes unread. */
const MAX_UNSENT = 64 << 20;

/**
 * Either pre-shared keys by identity, of which the first is used for outgoing connections, or a certificate
 * and key in PEM. Without `ca`, TLS accepts any certificate, and the user of the stream must check the chain.
 */
export type Credentials =
  | { readonly keys: ReadonlyMap<string, Uint8Array> }
  | { readonly cert: string; readonly key: string; readonly ca?: string | undefined };

interface Setup {
  readonly credentials: Credentials;
  readonly chain: readonly Certificate[];
  readonly common: TlsOptions;
  readonly tlsServer: Server;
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

/**
 * The peer's certificates, up to the first that has not really signed the one before it. The peer can send
 * any certificates it likes, so each signature is checked here.
 */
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
  private readonly listeners = new Map<string, Server>();
  private readonly sockets = new Set<Socket>();
  private readonly remoteAddresses = new WeakMap<object, Ip>();
  /** For each connection that was accepted on the CA's signature, when its certificate chain expires. */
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
    this.advanceKnownTime();
    knownTime.onStep(() => {
      this.advanceKnownTime();
      // The clock may have been behind when a connection was accepted, so check the expiry dates again.
      for (const [socket, expiry] of this.expiries) if (expiry < Date.now()) socket.destroy();
    });
  }

  get chain(): readonly Certificate[] {
    return this.setup.chain;
  }

  /**
   * Switches to new credentials. If a key was removed, or the certificate or the CA changed, all connections
   * are closed, so that none remains that only the old credentials allowed.
   */
  use(setup: Setup): void {
    const revokes = !keepsTrust(this.setup.credentials, setup.credentials);
    this.setup = setup;
    this.advanceKnownTime();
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
      // OpenSSL uses a key from `pskCallback` only with SHA-256, so the cipher suite must have that hash.
      ...("cert" in credentials
        ? { ...credentials, ca: credentials.ca ?? [] }
        : { ciphers: "TLS_AES_128_GCM_SHA256" }),
      rejectUnauthorized: "ca" in credentials && credentials.ca !== undefined,
    };
    const options: TlsOptions = {
      ...common,
      // `onSecure` checks the certificate instead. If TLS refused it, the peer's address could not be
      // reported.
      rejectUnauthorized: false,
      requestCert: !psk,
      handshakeTimeout: HANDSHAKE_TIMEOUT,
      ...(psk && { pskCallback: (_socket, identity) => psk.get(identity) ?? null }),
    };
    const tlsServer = createTlsServer(options, (socket) => this.onSecure(socket)).on(
      "tlsClientError",
      (error, socket) => {
        const from = this.remoteAddresses.get(Reflect.get(socket, "_parent") ?? socket);
        if (from && errorCode(error) !== "ECONNRESET") this.report?.(from, causeOf(error));
        socket.destroy();
      },
    );
    return { credentials, chain, common, tlsServer };
  }

  async listen(ip: Ip): Promise<void> {
    const listener = createServer((socket) => {
      if (!socket.remoteAddress || !this.accept || this.sockets.size >= MAX_SOCKETS) socket.destroy();
      else {
        this.remoteAddresses.set(this.track(socket), peerIp(socket.remoteAddress));
        this.setup.tlsServer.emit("connection", socket);
      }
    });
    await once(listener.listen(DNCP_PORT, formatIp(ip)), "listening");
    this.listeners.set(ipKey(ip), listener.on("error", this.onError));
  }

  /** Stops listening on an address, and ends the connections that have it. */
  unlisten(ip: Ip): void {
    this.listeners.get(ipKey(ip))?.close();
    this.listeners.delete(ipKey(ip));
    for (const socket of this.sockets)
      if (socket.localAddress && sameBytes(peerIp(socket.localAddress), ip)) socket.destroy();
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
    const listeners = [...this.listeners.values()];
    this.listeners.clear();
    await Promise.all(listeners.map((listener) => once(listener.close(), "close")));
  }

  /** Advances the known time to the start date of this node's certificate, if a CA has signed that. */
  private advanceKnownTime(): void {
    const { credentials } = this.setup;
    if ("cert" in credentials && credentials.ca !== undefined)
      this.knownTime.advanceTo(Date.parse(new X509Certificate(credentials.cert).validFrom));
  }

  private onSecure(socket: TLSSocket): void {
    socket.on("error", () => socket.destroy());
    const from = socket.remoteAddress ? peerIp(socket.remoteAddress) : undefined;
    const refusal = this.setup.common.rejectUnauthorized ? this.checkClient(socket) : undefined;
    if (from && refusal) this.report?.(from, refusal);
    if (from && !refusal) this.guarded(() => this.accept?.(this.wrap(socket, from)));
    else socket.destroy();
  }

  /** Returns why the CA does not vouch for an incoming connection, or undefined if it does. */
  private checkClient(socket: TLSSocket): string | undefined {
    if (socket.authorized && socket.getPeerCertificate().raw) return this.checkExpiry(socket);
    const code = socket.authorizationError;
    return dateCause(code) ?? `its certificate is not from the dncp ca (${code})`;
  }

  /**
   * Returns a cause if the peer's chain expired before the latest time known. OpenSSL has checked the dates
   * only against the clock, which may have been set back.
   */
  private checkExpiry(socket: TLSSocket): string | undefined {
    const { knownTime } = this;
    const chain = chainOf(socket);
    const expiry = expiryOf(chain);
    // Overrule OpenSSL only if the clock is behind. Otherwise it may have rightly accepted the chain, through
    // a renewed certificate of the issuer.
    if (Date.now() < knownTime.latest && expiry < knownTime.latest)
      return `its certificate, or an issuer's, has expired; ${knownTime.problem ?? "renew it"}`;
    if (chain[0]) knownTime.advanceTo(Date.parse(chain[0].validFrom));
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
      local: peerIp(socket.localAddress ?? "::"),
      chain: chainOf(socket).map(describe),
      send: (bytes) => void (socket.writableLength > MAX_UNSENT ? socket.destroy() : socket.write(bytes)),
      close: () => void socket.destroy(),
      onData: (receive) => void socket.on("data", (bytes) => this.guarded(() => receive(bytes))),
      onClose: (closed) => void socket.on("close", () => this.guarded(closed)),
    };
  }
}
