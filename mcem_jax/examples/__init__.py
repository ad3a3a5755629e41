"""The two examples of Neath's paper, each as `(model, data)`."""

from mcem_jax.examples.paper import bulls, logit_normal

__all__ = ["bulls", "logit_normal"]
