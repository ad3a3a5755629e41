"""Running the loop for one replicate or for many, within the time and the memory."""
