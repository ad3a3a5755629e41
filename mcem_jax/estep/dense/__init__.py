"""The E-step for a formula with correlated effects, whose response is not normal.

A kinship, a field, a smooth or a series joins the rows into independent clusters, often into only
one. In each, η = xβ + Λu for a dense matrix Λ. Its independent normals u are drawn together, by
importance sampling about their variational normal approximation, and have weights of their own.

It is NumPy, for one replicate at a time.
"""
