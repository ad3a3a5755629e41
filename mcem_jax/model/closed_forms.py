"""What a model may know in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

from mcem_jax.arrays import Function, PyTree


@dataclass(frozen=True)
class ClosedForms:
    """Optional JAX functions that methods use in place of Monte Carlo or numerical work.

    For a `Hierarchical` model, `data` is a dict of the numeric columns in which each grouping
    holds codes 0, 1, … in the order of its sorted labels, and `data.levels[name]` is their number.
    `u` maps each grouping to an array with levels on its first axis.

    Attributes:
        posterior: `(key, params, data) -> u`, one exact draw of the latents.
        conditionals: functions `(key, params, u, data) -> u` that make up one Gibbs sweep.
        statistics: `(u, data) -> s`, the complete-data sufficient statistics, any pytree.
        expected_statistics: `(params, data) -> s`, their posterior expectation.
        maximize: `(s, data) -> params`, the M-step.
        loglik: `(params, data) -> float`, the observed-data log-likelihood.
        simulate: `(key, params, data) -> data`, a new data set on the same design.

    Example:
        >>> def loglik(params, y):
        ...     return mc.densities.normal(y, params["mu"], np.sqrt(2)).sum()
        >>> closed = mc.ClosedForms(loglik=loglik)
    """

    posterior: Callable[..., PyTree] | None = None
    conditionals: tuple[Callable[..., PyTree], ...] = ()
    statistics: Callable[..., PyTree] | None = None
    expected_statistics: Callable[..., PyTree] | None = None
    maximize: Callable[..., PyTree] | None = None
    loglik: Function | None = None
    simulate: Callable[..., PyTree] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "conditionals", tuple(self.conditionals))
        for field in fields(self):
            value = getattr(self, field.name)
            for function in value if isinstance(value, tuple) else [value]:
                if function is not None and not callable(function):
                    raise ValueError(f"{field.name} must be a function, not {function!r}")
        if (self.maximize is None) != (self.statistics is self.expected_statistics is None):
            raise ValueError("maximize goes together with statistics or expected_statistics")

    @cached_property
    def used_in_fitting(self) -> bool:
        return self != ClosedForms(simulate=self.simulate)
