export interface Expiring {
  expires: number;
  /** Its place in the queue, which only the queue sets. */
  slot: number;
}

/** A binary heap by time of expiry, so that one timer serves every entry. */
export class ExpiryQueue<T extends Expiring> {
  private readonly heap: T[] = [];

  get size(): number {
    return this.heap.length;
  }

  get first(): T | undefined {
    return this.heap[0];
  }

  add(item: T): void {
    item.slot = this.heap.push(item) - 1;
    this.update(item);
  }

  remove(item: T): void {
    const last = this.heap.pop();
    if (!last || last === item) return;
    this.place(last, item.slot);
    this.update(last);
  }

  /** Restores the order after `item.expires` has changed. */
  update(item: T): void {
    while (item.slot > 0) {
      const parent = this.heap[(item.slot - 1) >> 1];
      if (!parent || parent.expires <= item.expires) break;
      this.swap(item, parent);
    }
    for (;;) {
      const left = this.heap[item.slot * 2 + 1];
      const right = this.heap[item.slot * 2 + 2];
      const child = left && right && right.expires < left.expires ? right : left;
      if (!child || child.expires >= item.expires) break;
      this.swap(item, child);
    }
  }

  private swap(a: T, b: T): void {
    const slot = a.slot;
    this.place(a, b.slot);
    this.place(b, slot);
  }

  private place(item: T, slot: number): void {
    item.slot = slot;
    this.heap[slot] = item;
  }
}
