"""The exact E-step of a normal response, in NumPy, with replicates on the first axis.

With each row times the root of its weight, y is normal with mean Xβ and covariance σ²H, where
H = I + ZΓZᵀ and Γ has the *ratios*: each level's covariance over σ². The likelihood needs only
log|H| and [X y]ᵀH⁻¹[X y], and those need only cross-products.
"""
