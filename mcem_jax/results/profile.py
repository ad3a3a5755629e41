"""The profile likelihood of one parameter."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from mcem_jax.results.panels import as_text, new_figure
from mcem_jax.results.tables import Table
from mcem_jax.results.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Profile(Table):
    """The `deviance`, twice the fall from the maximum, at each `value`; and the interval.

    A limit is the end of the support if the profile levels off first, and NaN if it was not found.
    """

    def __init__(
        self,
        name: str,
        estimate: float,
        level: float,
        limits: np.ndarray,
        errors: np.ndarray,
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

    def plot(self) -> "Figure":
        return profile(self)


def profile(*profiles: Profile) -> "Figure":
    """The signed root of each profile's deviance, which is straight where Wald's interval holds."""
    figure, panels = new_figure(len(profiles))
    for panel, one in zip(panels, profiles, strict=True):
        z = NormalDist().inv_cdf((1 + one.level) / 2)
        roots = np.where(one.value < one.estimate, -1, 1) * np.sqrt(np.maximum(one.deviance, 0))
        panel.plot(one.value, roots, marker=".")
        for limit, height in ((one.lower, -z), (one.upper, z)):
            panel.axhline(height, color="0.6", linewidth=0.8)
            if np.isfinite(limit):
                panel.axvline(limit, color="0.6", linewidth=0.8, linestyle="--")
        panel.set(xlabel=as_text(one.name), ylabel="signed root of the deviance")
    return figure
