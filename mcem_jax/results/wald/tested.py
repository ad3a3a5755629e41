"""The one place from which the tests and Wald intervals of one fit and of many come."""

import math
from functools import cached_property

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.results.record import Header, Record
from mcem_jax.results.wald import intervals, testing
from mcem_jax.results.wald.hypotheses import Hypotheses
from mcem_jax.results.wald.reference import Df, Reference, check_df
from mcem_jax.results.wald.testing import Sums

_RESTRICTED = (
    "The standard errors are at the restricted (REML) variances, with Satterthwaite's df, "
    "bounded by the clusters."
)
_ROBUST = (
    "The standard errors are robust. The statistic and its df allow for the clusters' leverage, "
    "and for their number."
)
# A sandwich with less than this share of the model's variance comes from one cluster alone.
_NO_SPREAD = 1e-12


class Tested:
    """A base of results. What a test needs of the model is kept in the record once it is found."""

    _header: Header
    _record: Record

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses.of(self._header)

    def _find_restricted(self) -> Columns:
        """Return a formula's `Reference`, as the fields `test_cov` and so on; or else nothing."""
        return {}

    def _find_sensitivity(self) -> Columns:
        """Return `cov_slopes`; see `engine.after.sensitivity`."""
        raise NotImplementedError

    def _find_robust(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each replicate's sandwich and its number of clusters."""
        raise NotImplementedError

    def _has_restricted(self) -> bool:
        if "test_cov" not in self._record:
            self._record.update(self._find_restricted())
        return "test_cov" in self._record

    def _robust_cov(self) -> np.ndarray:
        if "robust_cov" not in self._record:
            self._record["robust_cov"], self._record["clusters"] = self._find_robust()
        return self._record["robust_cov"]

    def _own_reference(self) -> Reference:
        """Return the fit's own covariance, with no df."""
        return Reference(np.nan_to_num(self._record["cov"]), "")

    def _reference(self, df: Df, robust: bool = False) -> Reference:
        check_options(df, robust)
        record = self._record
        if df == "auto" and robust:
            return Reference(np.nan_to_num(self._robust_cov()), _ROBUST)
        if df == "auto" and self._has_restricted():
            matrices = {name: record[f"test_{name}"] for name in ("basis", "slopes", "bounds")}
            return Reference(record["test_cov"], _RESTRICTED, most=math.inf, **matrices)

        found = (
            Reference(np.nan_to_num(self._robust_cov()), "") if robust else self._own_reference()
        )
        if df == "normal":
            found = found._replace(note="The reference is the normal.")
        elif not isinstance(df, str):
            found = found._replace(most=float(df), note="The df are as given.")
        else:
            if "cov_slopes" not in record:
                record.update(self._find_sensitivity())
            slopes = np.nan_to_num(record["cov_slopes"])
            if found.basis is not None:
                inverse = np.linalg.inv(found.basis)[:, None]
                slopes = inverse @ slopes @ inverse.mT
            found = found._replace(slopes=slopes, note="The df are Satterthwaite's.")
        return found._replace(note=found.note + " The standard errors are robust." * robust)

    def _interval_reference(self, df: Df) -> Reference:
        """Return the `_reference`. But where that would take a run of the engine, or a maximum that
        there is not, the default is the normal."""
        return self._reference("normal" if df == "auto" and not self._has_restricted() else df)

    def _sums(self, rows: np.ndarray, reference: Reference) -> Sums:
        """Return the sums of the estimates that have these weights, (sums, parameters)."""
        estimates, is_used = self._record["params"], rows != 0
        # An estimate that is infinite or NaN must not spoil the sums that leave it out.
        values = np.empty((len(estimates), len(rows)))
        with np.errstate(invalid="ignore"):
            for at, own in enumerate(is_used):
                values[:, at] = estimates[:, own] @ rows[at, own]
        lacks_an_error = np.isnan(np.diagonal(self._record["cov"], axis1=1, axis2=2))
        is_free = [name not in self._header.fixed for name in self._header.elements]
        is_known, is_held = ~(lacks_an_error @ is_used.T), ~is_used[:, is_free].any(1)
        return Sums(reference, values, reference.in_coordinates(rows), is_known, is_held)

    def _test(self, name: str, df: Df, robust: bool) -> Columns:
        """Test a term or a coefficient: (replicates, 1)."""
        rows = self._hypotheses.rows(name)
        sums = self._sums(rows, self._reference(df, robust))
        if not (robust and df == "auto" and len(rows)):
            return testing.jointly(sums)
        return testing.hotelling(sums, *self._allowing_for_leverage(rows, sums))

    def _allowing_for_leverage(self, rows: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return what `testing.hotelling` takes. Here the clusters are taken to be alike."""
        by_the_model = Reference(np.nan_to_num(self._record["cov"]), "").variances(sums.contrasts)
        has_spread = sums.reference.variances(sums.contrasts) > _NO_SPREAD * by_the_model
        return np.where(has_spread, sums.values, np.nan), self._record["clusters"] - 1.0

    def _of_each_parameter(self, df: Df) -> Columns:
        """Return (replicates, parameters): the `estimate`, the `se` and the `df` of an interval."""
        rows = np.eye(len(self._header.elements))
        return testing.t_tests(self._sums(rows, self._interval_reference(df)))

    def _wald_limits(self, level: float, df: Df) -> np.ndarray:
        """Return (replicates, parameters, 2)."""
        each = self._of_each_parameter(df)
        return intervals.wald(each["estimate"], each["se"], self._header.bounds, level, each["df"])


def check_options(df: Df, robust: bool) -> None:
    check_df(df)
    if not isinstance(robust, bool | np.bool_):
        raise ValueError(f"robust must be True or False, not {robust!r}")
