"""The E-step of a formula with one grouping, in whole arrays, for NumPy and JAX alike.

Arrays of rows are (levels, rows, draws or columns, replicates). Those of levels have any vector or
matrix first, and end in (levels, replicates) or (levels, draws, replicates). Rows are summed by
matrix products, so no loop runs over rows, levels or draws.
"""
