"""Power by size, and the size that a study needs."""

import math
import warnings
from collections import Counter
from statistics import NormalDist
from typing import TYPE_CHECKING, Self

import numpy as np

from mcem_jax import checks
from mcem_jax.results.panels import as_text, new_figure
from mcem_jax.results.tables import Table
from mcem_jax.results.text import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NORMAL = NormalDist()
_Z = _NORMAL.inv_cdf(0.975)


class Size(float):
    """A size, with the 95% interval from `lower` to `upper` that simulation leaves it.

    Attributes:
        outside: whether it lies outside the sizes tried, and so is an extrapolation.
    """

    lower: float
    upper: float
    outside: bool

    def __new__(
        cls, size: float, lower: float = math.nan, upper: float = math.nan, outside: bool = False
    ) -> Self:
        found = super().__new__(cls, size)
        found.lower, found.upper, found.outside = lower, upper, outside
        return found

    @property
    def size(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        size, lower, upper = (number(value, 4) for value in (self.size, self.lower, self.upper))
        return (
            f"{size} (95% interval {lower} to {upper})" + ", outside the sizes tried" * self.outside
        )

    __str__ = __repr__


class Power(Table):
    """For each `size`: the `power` among the replicates that could be tested, its 95% interval
    from `lower` to `upper`, and how many `failed`."""

    def __init__(
        self,
        title: str,
        sizes: list[float],
        rejected: list[int],
        tested: list[int],
        replicates: int,
        alpha: float,
        failures: Counter[str],
    ) -> None:
        self.alpha, self._rejected, self._tested = alpha, np.array(rejected), np.array(tested)
        count = np.where(self._tested > 0, self._tested, np.nan)
        power, failed = self._rejected / count, replicates - self._tested
        centre = (self._rejected + _Z**2 / 2) / (count + _Z**2)  # of Wilson's interval
        reach = _Z * np.sqrt(count * power * (1 - power) + _Z**2 / 4) / (count + _Z**2)
        ends = {"lower": np.maximum(centre - reach, 0), "upper": np.minimum(centre + reach, 1)}
        note = f"{replicates:,} replicates of each size."
        if failures:
            counts = ", ".join(f"{count:,} {status}" for status, count in failures.most_common())
            note += (
                f" The power leaves out fits that failed ({counts}); counting them either way "
                f"would move it by at most {failed.max() / replicates:.2g}."
            )
        figures = {"size": np.array(sizes), "power": power, **ends, "failed": failed}
        super().__init__(title, range(len(sizes)), figures, note)

    def size_for(self, power: float) -> Size:
        """The size at which the curve first reaches this power. Between two sizes, the probit of
        the power is taken as linear in the root of the size, as it is for a z test."""
        checks.between("power", power, 0, 1)
        known = np.flatnonzero(self._tested)
        if len(known) < 2:
            cause = f"; {self.note}" if self["failed"].any() else ""
            raise ValueError(f"size_for needs the power at two sizes or more{cause}")
        reached = np.flatnonzero(self["power"][known] >= power)
        outside = bool(not len(reached) or self["power"][known[0]] > power)
        after = max(reached[0], 1) if len(reached) else len(known) - 1
        pair = known[after - 1 : after + 1]
        size, lower, upper = self._on_the_line(pair, power)
        if not self._has_a_probit[pair].all():
            size, lower, upper = self._beside_an_end(pair, power, size, lower, upper)
        elif not outside:
            size = float(np.clip(size, *self["size"][pair]))
        if outside:
            side = "below" if len(reached) else "above"
            warnings.warn(
                f"the size for a power of {power:g} lies outside the sizes tried, {side} them",
                stacklevel=2,
            )
        return Size(size, lower, upper, outside)

    @property
    def _has_a_probit(self) -> np.ndarray:
        return (self._rejected > 0) & (self._rejected < self._tested)

    def _on_the_line(self, pair: np.ndarray, power: float) -> list[float]:
        """Return the size and its limits, by the line through these two sizes; NaN if it falls."""
        # Half a rejection more keeps the probit of a power of 0 or 1 finite.
        shares = (self._rejected[pair] + 0.5) / (self._tested[pair] + 1)
        probits = np.array([_NORMAL.inv_cdf(share) for share in shares])
        densities = np.exp(-(probits**2) / 2) / math.sqrt(2 * math.pi)
        errors = np.sqrt(shares * (1 - shares) / self._tested[pair]) / densities
        roots, rise = np.sqrt(self["size"][pair]), probits[1] - probits[0]
        if not rise > 0:
            return [math.nan] * 3
        along = (_NORMAL.inv_cdf(power) - probits[0]) / rise
        error = np.hypot((1 - along) * errors[0], along * errors[1]) / rise
        ends = roots[0] + (along + np.array([0, -_Z, _Z]) * error) * (roots[1] - roots[0])
        return (np.maximum(ends, 0) ** 2).tolist()

    def _beside_an_end(
        self, pair: np.ndarray, power: float, size: float, lower: float, upper: float
    ) -> tuple[float, float, float]:
        """A power of 0 or 1 says only that the curve is at least so steep as the pair's line. So
        that line gives one limit at most, and the sizes tried give the other."""
        sizes, (first, last) = self["size"], self._has_a_probit[pair]
        least = float(sizes[self["upper"] < power].max(initial=0))
        most = float(np.min(sizes[self["lower"] > power] * 1.0, initial=math.inf))
        if first and self["power"][pair[0]] < power < self["power"][pair[1]]:
            most = float(np.fmin(most, upper))
        if last and self["power"][pair[0]] < power < self["power"][pair[1]]:
            least = float(np.fmax(least, lower))
        if first or last:
            size = float(
                np.nan_to_num(self._from_one_size(pair[0 if first else 1], power), nan=size)
            )
        return float(np.clip(size, least, most)), least, most

    def _from_one_size(self, place: int, power: float) -> float:
        """Return the size by the line from this one to a size of 0, where only chance rejects."""
        start = _NORMAL.inv_cdf(self.alpha / 2)
        rise = _NORMAL.inv_cdf(self["power"][place]) - start
        return (
            self["size"][place] * ((_NORMAL.inv_cdf(power) - start) / rise) ** 2
            if rise > 0
            else math.nan
        )

    def plot(self) -> "Figure":
        figure, (panel,) = new_figure(1, (5.2, 3.6))
        size, power = self["size"], self["power"]
        reaches = np.maximum([power - self["lower"], self["upper"] - power], 0)
        panel.errorbar(size, power, reaches, marker="o", markersize=4, capsize=3)
        for height in self.alpha, 0.8:
            panel.axhline(height, color="0.6", linewidth=0.8, linestyle="--")
        for at in np.flatnonzero(self["failed"]):
            place, label = (size[at], np.nan_to_num(power[at])), f"{self['failed'][at]:,} failed"
            panel.annotate(label, place, (6, -12), textcoords="offset points", fontsize=8)
        panel.set(xlabel="size", ylabel="power, with its 95% interval", ylim=(0, 1.02))
        panel.set_title(as_text(self.title), fontsize=10)
        return figure
