"""Functions of the parameters, by the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcem_jax.results import intervals
from mcem_jax.results.record import element_names
from mcem_jax.results.tables import Table


def spread(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The SD of each row's combination; NaN if it involves a parameter that has none."""
    jacobian = np.nan_to_num(jacobian, nan=0) + 0.0
    variances = np.maximum((jacobian @ np.nan_to_num(cov) * jacobian).sum(-1), 0)
    return np.where((jacobian != 0) @ np.isnan(np.diag(cov)), np.nan, np.sqrt(variances))


class Derived(Table):
    """`value`, `se` and `mcse`, each in the shape that the function returns."""

    def __init__(self, fit: Any, function: Callable[[dict[str, Any]], Any]) -> None:
        import jax
        import jax.numpy as jnp

        def of_elements(elements: Any) -> Any:
            value = function(fit._header.split(elements))
            if value is None or isinstance(value, dict):
                raise ValueError("the function must return a number or an array")
            return jnp.asarray(value, float)

        with jax.enable_x64(True):
            try:
                value, pull_back = jax.vjp(of_elements, jnp.asarray(fit._record["params"][0]))
            except KeyError as error:
                raise ValueError(
                    f"the function asks for {error}; the parameters are {list(fit.params)}"
                ) from error
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    "the function must be written in jax.numpy, to have a slope"
                ) from error
            (jacobian,) = jax.vmap(pull_back)(np.eye(value.size).reshape(-1, *value.shape))
        undefined = ~np.isfinite(jacobian := np.asarray(jacobian)) @ (np.diag(fit.cov) > 0)
        se, mcse = (
            np.where(undefined, np.nan, spread(jacobian, cov)).reshape(value.shape)
            for cov in (fit.cov, fit._record["mc_cov"][0])
        )
        names = element_names({"": value.shape})
        super().__init__("By the delta method", names, {"value": value, "se": se, "mcse": mcse})

    def confint(self, level: float = 0.95) -> np.ndarray:
        """Wald intervals; the last axis is (lower, upper)."""
        return intervals.wald(self.value, self.se, np.array([-np.inf, np.inf]), level)
