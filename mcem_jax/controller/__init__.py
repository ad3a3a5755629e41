"""The half of the engine that sees only sums. It runs in NumPy for one fit, in JAX for many."""
