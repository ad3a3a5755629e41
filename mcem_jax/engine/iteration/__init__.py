"""The one loop that every method runs through, and the kernels that it calls."""
