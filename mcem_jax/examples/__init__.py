"""The two examples of Neath's paper, each as `(model, data)`, and their exact log-likelihoods."""

from mcem_jax.examples.exact import bulls_loglik, logit_normal_loglik
from mcem_jax.examples.paper import bulls, logit_normal

__all__ = ["bulls", "bulls_loglik", "logit_normal", "logit_normal_loglik"]
