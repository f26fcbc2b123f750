/** Loaded into each node before the program, so that the product needs no hook for the soak. */
import { getHeapCodeStatistics } from "node:v8";

process.on("SIGUSR2", () => {
  // The first collection frees an ArrayBuffer, and the second waits until its bytes are given back.
  for (let pass = 0; pass < 2; pass++) globalThis.gc?.();
  const { heapUsed, external } = process.memoryUsage();
  // At this light load V8 goes on compiling for the whole run, which would hide a leak of the same size.
  const { code_and_metadata_size: code, bytecode_and_metadata_size: bytecode } = getHeapCodeStatistics();
  console.log(`heap ${heapUsed + external - code - bytecode}`);
});
