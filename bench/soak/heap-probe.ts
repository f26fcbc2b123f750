/** Loaded into each node before the program, so that the product needs no hook for the soak. */
process.on("SIGUSR2", () => {
  // The first collection frees an ArrayBuffer, and the second waits until its bytes are given back.
  for (let pass = 0; pass < 2; pass++) globalThis.gc?.();
  const { heapUsed, external } = process.memoryUsage();
  console.log(`heap ${heapUsed + external}`);
});
