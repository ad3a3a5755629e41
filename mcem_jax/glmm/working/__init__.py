"""The working linear model of a formula's fit, from which its tests get their corrections.

At the effects' posterior mode, each row's log-likelihood is about a parabola in its linear
predictor. That makes any mixed model a weighted normal one, which is exact if the response is
normal. Restricting the variances, and allowing for their error, change a test by terms of the
order of one over the clusters, so this approximation serves for both, and it needs no draws.

Replicates are on the first axis. Everything is NumPy, but for what `on_a_device.py` traces.
"""
