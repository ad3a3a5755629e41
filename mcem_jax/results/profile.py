"""The profile likelihood of one parameter."""

from typing import Any

import numpy as np

from mcem_jax.results.tables import Table
from mcem_jax.results.text import number


class Profile(Table):
    """The `deviance`, twice the fall from the maximum, at each `value`; and the interval.

    A limit is the end of the support if the profile levels off first, and NaN if it was not found.
    """

    def __init__(
        self,
        name: str,
        estimate: float,
        level: float,
        limits: Any,
        errors: Any,
        *columns: np.ndarray,
    ) -> None:
        self.name, self.estimate, self.level = name, estimate, level
        (self.lower, self.upper), self.limits_mcse = limits, errors
        ends = (
            f"{number(end)} (MCSE {number(error, 2)})"
            for end, error in zip(limits, errors, strict=True)
        )
        named = dict(zip(("value", "deviance", "mcse"), columns, strict=True))
        note = f"{100 * level:g}% interval: {' to '.join(ends)}"
        super().__init__(f"Profile of {name}", range(len(columns[0])), named, note)

    def plot(self) -> Any:
        from mcem_jax.results import plots

        return plots.profile(self)
