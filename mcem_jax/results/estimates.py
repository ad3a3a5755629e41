"""What the results of one fit and of many share."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Columns
from mcem_jax.caution import Caution
from mcem_jax.results.text import Text
from mcem_jax.results.wald.reference import Df
from mcem_jax.results.wald.tested import Tested

MOST_NAMED = 8  # parameters in a message
_SHARED_BY_COPIES = {"_deferred", "_engine", "_design", "_after", "_uncertain_rows", "_working"}


class Estimates(Tested):
    """The base of `Fit`, and of `Fits`, which has a leading axis of replicates."""

    _rows: int | slice

    @cached_property
    def _se(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @cached_property
    def params(self) -> Columns:
        """The estimates, on the natural scale."""
        return self._header.split(self._record["params"][self._rows].copy())

    @cached_property
    def se(self) -> Columns:
        """Standard errors from the observed information; NaN for an estimate on an edge."""
        return self._header.split(self._se.copy())

    @cached_property
    def mcse(self) -> Columns:
        """Monte Carlo standard errors: how much the estimates vary from seed to seed."""
        return self._header.split(self._record["mcse"][self._rows].copy())

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order of `names`."""
        return self._record["cov"][self._rows].copy()

    @property
    def names(self) -> list[str]:
        """A name for each scalar in `params`."""
        return list(self._header.elements)

    @property
    def n_params(self) -> int:
        return self._header.free

    @property
    def reml(self) -> bool:
        """Whether the likelihood is the restricted one."""
        return self._header.reml

    @property
    def notes(self) -> list[str]:
        """What was made of the data that a reader might not expect, such as a dropped column."""
        notes = list(self._header.notes)
        count = np.count_nonzero(self._record["starts_disagree"])
        if count:
            which = "the starts" if self._rows == 0 else f"in {count:,} fits the starts"
            notes.append(
                f"{which} led to different maxima; the highest is kept, and study.multi_start "
                "tries more"
            )
        if (self._record["caution"] & Caution.PLAIN).any():
            notes.append("a shortcut disagreed with the density as written, so the fit takes none")
        if fixed := list(self._header.fixed):
            more = f" and {len(fixed) - MOST_NAMED} more" * (len(fixed) > MOST_NAMED)
            notes.append(f"held fixed: {', '.join(fixed[:MOST_NAMED])}{more}")
        if self._header.penalised:
            notes.append("the fit is penalised by log_prior, which the log-likelihood leaves out")
        if self._header.reml:
            notes.append("the fit is by REML, and its log-likelihood is the restricted one")
        return notes

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        names: Sequence[str] | None = None,
        df: Df = "auto",
    ) -> Columns:
        """Intervals that stay inside the supports; the last axis is (lower, upper).

        Args:
            method: "wald", or "profile" for the profile likelihood, which takes several fits for
                each limit and also holds at a `boundary`.
            names: the keys of `params` to find intervals for; all by default.
            df: as for `tests`, with which a formula's Wald intervals agree.
        """
        checks.one_of("method", method, ("wald", "profile"))
        header = self._header
        names = [names] if isinstance(names, str) else list(names or self.params)
        for name in names:
            checks.one_of("parameter", name, header.shapes)
        if method == "profile" and df != "auto":
            raise ValueError('df belongs to method="wald"')
        ends = self._wald_limits(level, df if method == "wald" else "normal")[self._rows]
        if method == "profile":
            places = header.split(np.arange(len(header.elements)))
            elements = [int(at) for name in names for at in places[name].ravel()]
            ends[..., elements, :] = self._profile_limits(elements, level)
        split = header.split(np.moveaxis(ends, -1, 0))
        return {name: np.moveaxis(split[name], 0, -1) for name in names}

    def _profile_limits(self, elements: list[int], level: float) -> np.ndarray:
        raise NotImplementedError

    def summary(self) -> Text:
        raise NotImplementedError

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps the model."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = self.__copy__()
        for name in vars(self).keys() - _SHARED_BY_COPIES:
            vars(twin)[name] = copy.deepcopy(vars(self)[name], memo)
        return twin

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
