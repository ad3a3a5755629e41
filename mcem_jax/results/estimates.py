"""What the results of one fit and of many share."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Columns
from mcem_jax.caution import Caution
from mcem_jax.results.record import Header, Record, Terms
from mcem_jax.results.text import Text
from mcem_jax.results.wald import intervals, testing
from mcem_jax.results.wald.testing import Df, Reference

MOST_NAMED = 8  # parameters in a message


class Estimates:
    """The base of `Fit`, and of `Fits`, which has a leading axis of replicates."""

    _header: Header
    _record: Record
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
        self, level: float = 0.95, method: str = "wald", *, names: Sequence[str] | None = None
    ) -> Columns:
        """Intervals that stay inside the supports; the last axis is (lower, upper).

        Args:
            method: "wald", or "profile" for the profile likelihood, which takes several fits for
                each limit and also holds at a `boundary`.
            names: the keys of `params` to find intervals for; all by default.
        """
        checks.one_of("method", method, ("wald", "profile"))
        header = self._header
        names = [names] if isinstance(names, str) else list(names or self.params)
        for name in names:
            checks.one_of("parameter", name, header.shapes)
        ends = intervals.wald(self._record["params"][self._rows], self._se, header.bounds, level)
        if method == "profile":
            places = header.split(np.arange(len(header.elements)))
            elements = [int(at) for name in names for at in places[name].ravel()]
            ends[..., elements, :] = self._profile_limits(elements, level)
        split = header.split(np.moveaxis(ends, -1, 0))
        return {name: np.moveaxis(split[name], 0, -1) for name in names}

    def _profile_limits(self, elements: list[int], level: float) -> np.ndarray:
        raise NotImplementedError

    @property
    def _terms(self) -> Terms:
        return testing.terms_of(self._header)

    def _find_sensitivity(self) -> Columns:
        raise NotImplementedError

    def _find_robust(self) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's covariance and number of clusters."""
        raise NotImplementedError

    def _cov_for_tests(self, robust: bool) -> np.ndarray:
        """Like all that a test needs of the model, it is kept in the record once it is found."""
        if not isinstance(robust, bool | np.bool_):
            raise ValueError(f"robust must be True or False, not {robust!r}")
        if robust and "robust_cov" not in self._record:
            self._record["robust_cov"], self._record["clusters"] = self._find_robust()
        return self._record["robust_cov" if robust else "cov"]

    def _reference(self, df: Df, robust: bool = False) -> Reference:
        testing.check_df(df)
        if df not in ("auto", "satterthwaite"):
            return Reference(math.inf if df == "normal" else float(df))
        if "cov_slopes" not in self._record:
            self._record.update(self._find_sensitivity())
        if df == "satterthwaite":
            return Reference(math.inf, self._record["cov_slopes"])
        # A sandwich is made of so few scores, however many rows there are.
        most = self._record["clusters"] - 1 if robust else math.inf
        return Reference(most, self._record["cov_slopes"], self._record["drifts"])

    def summary(self) -> Text:
        raise NotImplementedError

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps the model."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = self.__copy__()
        for name in vars(self).keys() - {
            "_deferred",
            "_member",
            "_sensitivity_of",
            "_engine",
            "_design",
        }:
            vars(twin)[name] = copy.deepcopy(vars(self)[name], memo)
        return twin

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
