import { setTimeout as sleep } from "node:timers/promises";

/** Runs `step` again and again with a pause between. The function returned stops that, and waits for the last step. */
export function repeat(pause: number, step: () => unknown): () => Promise<void> {
  const stopped = new AbortController();
  const loop = async (): Promise<void> => {
    while (!stopped.signal.aborted) {
      await step();
      await sleep(pause, undefined, { signal: stopped.signal }).catch(() => undefined);
    }
  };
  const running = loop();
  // A failed step is thrown at the stop, after the nodes have been inspected for its cause.
  running.catch(() => undefined);
  return () => {
    stopped.abort();
    return running;
  };
}
