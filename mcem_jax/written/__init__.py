"""The user's functions as written, evaluated in NumPy with nothing inferred and nothing stored.

The kernels are checked against this, so it imports none of their code.
"""
