/** What a `Heap` needs to know of its items, which are positive integers. */
export interface Order {
  timeOf(item: number): number;
  /** Each item remembers its place in the heap. */
  slotOf(item: number): number;
  setSlot(item: number, slot: number): void;
}

/** A binary heap by time of expiry, so that one timer serves any number of items. */
export class Heap {
  size = 0;
  private items = new Int32Array(8);

  constructor(private readonly order: Order) {}

  /** 0 where it is empty. */
  get first(): number {
    return this.size > 0 ? this.at(0) : 0;
  }

  add(item: number): void {
    if (this.size === this.items.length) {
      const items = new Int32Array(this.size * 8);
      items.set(this.items);
      this.items = items;
    }
    this.sift(item, this.size++);
  }

  remove(item: number): void {
    const last = this.at(--this.size);
    if (last !== item) this.sift(last, this.order.slotOf(item));
  }

  /** Restores the order after the item's time has changed. */
  update(item: number): void {
    this.sift(item, this.order.slotOf(item));
  }

  at(slot: number): number {
    return this.items[slot] ?? 0;
  }

  private sift(item: number, from: number): void {
    const { order } = this;
    const time = order.timeOf(item);
    let slot = from;
    for (
      let parent = (slot - 1) >> 1;
      slot > 0 && order.timeOf(this.at(parent)) > time;
      parent = (slot - 1) >> 1
    ) {
      this.place(this.at(parent), slot);
      slot = parent;
    }
    for (let child = slot * 2 + 1; child < this.size; child = slot * 2 + 1) {
      if (child + 1 < this.size && order.timeOf(this.at(child + 1)) < order.timeOf(this.at(child))) child++;
      if (order.timeOf(this.at(child)) >= time) break;
      this.place(this.at(child), slot);
      slot = child;
    }
    this.place(item, slot);
  }

  private place(item: number, slot: number): void {
    this.items[slot] = item;
    this.order.setSlot(item, slot);
  }
}
