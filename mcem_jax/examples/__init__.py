"""Ready-made models, each as `(model, data)`: the two of Neath's paper with their exact
log-likelihoods, and two to copy and adapt."""

from mcem_jax.examples.exact import bulls_loglik, logit_normal_loglik
from mcem_jax.examples.items import item_response
from mcem_jax.examples.paper import bulls, logit_normal
from mcem_jax.examples.survival import joint_model

__all__ = [
    "bulls",
    "bulls_loglik",
    "item_response",
    "joint_model",
    "logit_normal",
    "logit_normal_loglik",
]
