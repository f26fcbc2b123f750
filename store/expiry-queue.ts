import { Handles } from "./handles.ts";
import { Heap } from "./heap.ts";

export interface Expiring {
  expires: number;
  /** Its place in the queue, which only the queue sets. */
  slot: number;
}

/** A `Heap` of objects, such as subscriptions and retransmissions. The store's own expiry is in store.ts. */
export class ExpiryQueue<T extends Expiring> {
  private readonly items = new Handles<T>();
  private readonly heap = new Heap({
    timeOf: (handle) => this.items.get(handle).expires,
    slotOf: (handle) => this.items.get(handle).slot,
    setSlot: (handle, slot) => {
      this.items.get(handle).slot = slot;
    },
  });

  get size(): number {
    return this.heap.size;
  }

  get first(): T | undefined {
    return this.items.find(this.heap.first);
  }

  add(item: T): void {
    this.heap.add(this.items.add(item));
  }

  remove(item: T): void {
    const handle = this.heap.at(item.slot);
    this.heap.remove(handle);
    this.items.delete(handle);
  }

  /** Restores the order after `item.expires` has changed. */
  update(item: T): void {
    this.heap.update(this.heap.at(item.slot));
  }
}
