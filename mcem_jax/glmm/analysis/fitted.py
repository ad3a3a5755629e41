"""A fit with its design, which is what every analysis starts from."""

import math
from functools import cached_property

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.formula.formula import ZEROS
from mcem_jax.glmm.rows.distribution import Etas
from mcem_jax.glmm.rows.linear import Rows
from mcem_jax.results import storage
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.record import Header, Record, Terms

_NULL = 1e-10  # an eigenvalue of the correlations of variances that an edge ties together


class FormulaFit(Fit):
    def __init__(
        self, design: Design, header: Header, record: Record, deferred: AfterFit | None = None
    ) -> None:
        super().__init__(header, record, deferred)
        self._design = design

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_design": self._design}

    @cached_property
    def _digests(self) -> dict[str, int]:
        return self._design.digests()

    @property
    def _terms(self) -> Terms:
        return self._design.predictors.terms

    @property
    def _observations(self) -> float:
        counts = self._design.response.counts
        return self.n_obs if counts is None else float(counts.sum())

    @property
    def _has_errors(self) -> bool:
        return bool(np.isfinite(self._se).any() or self.converged)

    @cached_property
    def _cov_on_edges(self) -> np.ndarray:
        """The covariance with the edges taken as known. Coefficients of the zeros that have gone
        to infinity have no standard errors, yet the other levels' sums of them do."""
        if "cov_on_edges" in self._record:
            return np.nan_to_num(self._record["cov_on_edges"][0])
        zeros = self._design.predictors.parts.get(ZEROS)
        has_gone = zeros is not None and any(np.isnan(self.se[name]) for name in zeros.names)
        if has_gone and self.status == "boundary":  # in a file of an earlier format
            return np.nan_to_num(self._engine.cov_on_edges())
        return np.nan_to_num(self.cov)

    def _at_mean_effects(self, rows: Rows) -> Etas:
        means = {grouping.name: self.effects[grouping.name].mean for grouping in rows.z}
        return rows.with_effects(self.params, means)

    def _estimated_loglik(self, engine: AfterFit) -> tuple[float, float]:
        """Chains give the likelihood itself. What restricts it is in the fit's covariance."""
        value, mcse = engine.loglik()
        if not self.reml:
            return value, mcse
        names, design = np.array(self.names), self._design
        is_coefficient = np.isin(names, [*design.predictors.main.names, *design.thresholds])
        is_free = self._se > 0
        se, own = self._se[is_free], is_coefficient[is_free]
        correlations = self.cov[np.ix_(is_free, is_free)] / np.outer(se, se)
        information = np.linalg.pinv(correlations, _NULL, hermitian=True)[np.ix_(own, own)]
        log_det = np.linalg.slogdet(information)[1] - 2 * np.log(se[own]).sum()
        # Each standard error is known to within about the precision.
        noise = engine.precision * math.sqrt(own.sum())
        return value + (own.sum() * math.log(2 * math.pi) - log_det) / 2, math.hypot(mcse, noise)

    def _extra(self) -> tuple[storage.Json, Columns]:
        about, arrays = self._design.stored()
        return {"formula": about}, arrays
