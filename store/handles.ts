/** Gives objects the positive numbers by which typed arrays refer to them. */
export class Handles<T> {
  private readonly items: (T | undefined)[] = [undefined];
  private readonly free: number[] = [];

  add(item: T): number {
    const handle = this.free.pop() ?? this.items.length;
    this.items[handle] = item;
    return handle;
  }

  /** Undefined for 0. */
  find(handle: number): T | undefined {
    return this.items[handle];
  }

  get(handle: number): T {
    const item = this.items[handle];
    if (item === undefined) throw new Error(`handle ${handle} is not in use`);
    return item;
  }

  delete(handle: number): void {
    this.items[handle] = undefined;
    this.free.push(handle);
  }
}
