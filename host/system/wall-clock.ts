/** Checks and messages about this machine's wall clock that need no other source of time. */

/** A date before this program was written. A clock that reads earlier has not been set. */
const EARLIEST = Date.UTC(2025, 0, 1);

export function isClockUnset(): boolean {
  return Date.now() < EARLIEST;
}

export function formatTime(time: number): string {
  return new Date(time).toISOString().replace(/\.\d+Z$/, "Z");
}

/** For a message about a date that was refused, because the clock is as likely to be wrong as the date. */
export function clockReading(): string {
  return `this machine's clock reads ${formatTime(Date.now())}`;
}

/** Explains an OpenSSL error code that comes of comparing a certificate's dates with the clock. */
export function dateFault(code: unknown): string | undefined {
  if (code === "CERT_NOT_YET_VALID") return `is not valid yet, and ${clockReading()}; set the clock`;
  if (code === "CERT_HAS_EXPIRED")
    return `has expired, and ${clockReading()}; renew the certificate, or set the clock`;
  return undefined;
}
