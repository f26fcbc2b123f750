import { ExpiryQueue } from "../../store/expiry-queue.ts";

/** mulberry32: the same numbers for the same seed. */
export function seededRandom(seed) {
  let state = seed;
  const u32 = () => {
    state = (state + 0x6d2b79f5) | 0;
    let t = Math.imul(state ^ (state >>> 15), 1 | state);
    t = (t + Math.imul(t ^ (t >>> 7), 61 | t)) ^ t;
    return (t ^ (t >>> 14)) >>> 0;
  };
  return { u32, fraction: () => u32() / 2 ** 32 };
}

/** Virtual time, which jumps from one event to the next. Events of one moment run in the order they were set. */
export class SimTime {
  now = 0;
  wallOffset = Date.UTC(2026, 0, 1);
  #moments = new Map();
  #queue = new ExpiryQueue();

  at(time, action) {
    const expires = Math.max(time, this.now);
    let moment = this.#moments.get(expires);
    if (!moment) {
      moment = { expires, slot: 0, actions: [] };
      this.#moments.set(expires, moment);
      this.#queue.add(moment);
    }
    moment.actions.push(action);
  }

  run(duration) {
    const end = this.now + duration;
    for (let moment = this.#queue.first; moment && moment.expires <= end; moment = this.#queue.first) {
      this.#queue.remove(moment);
      this.#moments.delete(moment.expires);
      this.now = moment.expires;
      for (const action of moment.actions) action();
    }
    this.now = end;
  }

  /** A `Clock` whose alarms fall silent once `alive` says so. */
  clock(alive = () => true) {
    const alarm = (ring) => {
      let due = Infinity;
      let setting = 0;
      const cancel = () => {
        due = Infinity;
        setting++;
      };
      const by = (time) => {
        if (time >= due) return;
        due = time;
        const mine = ++setting;
        this.at(time, () => {
          if (mine !== setting || !alive()) return;
          cancel();
          ring();
        });
      };
      return { by, cancel };
    };
    return { now: () => this.now, wall: () => this.now + this.wallOffset, alarm };
  }
}
