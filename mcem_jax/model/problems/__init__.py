"""A model with its data, as the kernels see it."""
