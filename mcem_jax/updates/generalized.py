"""Generalised EM: any ascent of Qₘ, by any Optax optimiser."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from mcem_jax import checks
from mcem_jax.arrays import Array, choose
from mcem_jax.node import static
from mcem_jax.parts import q_function
from mcem_jax.parts.method import Step, Update
from mcem_jax.parts.sample import Sample, Stateless


@cache
def _lbfgs() -> Any:
    import optax

    return optax.lbfgs()


class Generalized(Update):
    """A few steps of an optimiser on -Qₘ. The best point seen is kept, so Qₘ never falls.

    Args:
        optimizer: an Optax `GradientTransformation`; L-BFGS by default. It starts afresh in each
            M-step, since Qₘ is a new function.
        steps: the optimiser's steps in one M-step.
    """

    optimizer: Any = static(default=None)
    steps: int = 5

    def __post_init__(self) -> None:
        checks.whole("steps", self.steps)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError(f"optimizer must come from Optax, not {self.optimizer!r}")

    def step(self, sample: Sample, state: Stateless, iteration: Array) -> Step:
        def loss_and_gradient(theta: Array) -> tuple[Array, Array]:
            value, gradient = q_function.value_and_gradient(sample, theta)
            return -value, -gradient

        # A line search differentiates the loss, and the loop over blocks has no reverse mode.
        @jax.custom_jvp
        def loss(theta: Array) -> Array:
            return -q_function.value(sample, theta)

        @loss.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = loss_and_gradient(*primals)
            return value, gradient @ tangents[0]

        return Step(self.descend(loss, loss_and_gradient, sample.theta, self.steps), state)

    def descend(
        self,
        loss: Callable[[Array], Array],
        loss_and_gradient: Callable[[Array], tuple[Array, Array]],
        theta: Array,
        steps: int,
    ) -> Array:
        """The best point that the optimiser sees."""
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer or _lbfgs())

        def step(index: Array, carry: Any) -> Any:
            theta, inner, best = carry
            value, gradient = loss_and_gradient(theta)
            change, inner = optimizer.update(
                gradient, inner, theta, value=value, grad=gradient, value_fn=loss
            )
            return theta + change, inner, choose(value < best[0], (value, theta), best)

        first = (theta, optimizer.init(theta), (jnp.array(jnp.inf), theta * jnp.nan))
        return jax.lax.fori_loop(0, steps + 1, step, first)[2][1]
