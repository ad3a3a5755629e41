"""A fit with its design, which is what every analysis starts from."""

import math
from functools import cached_property

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.formula.formula import ZEROS
from mcem_jax.glmm.rows.distribution import Etas
from mcem_jax.glmm.rows.linear import Rows
from mcem_jax.glmm.working.coordinates import Coordinates
from mcem_jax.glmm.working.corrections import Corrections
from mcem_jax.glmm.working.curves import Curves
from mcem_jax.glmm.working.linearising import Linearised
from mcem_jax.results import storage
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.record import Header, Record
from mcem_jax.results.wald.hypotheses import Hypotheses
from mcem_jax.results.wald.reference import Reference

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

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        predictors = self._design.predictors
        return Hypotheses(self.names, predictors.terms, predictors.hypotheses, self._header.fixed)

    @property
    def _observations(self) -> float:
        counts = self._design.response.counts
        return self.n_obs if counts is None else float(counts.sum())

    @property
    def _has_errors(self) -> bool:
        return bool(np.isfinite(self._se).any() or self.converged)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self._design, self.names, self._header.fixed)

    @cached_property
    def _standard_cov(self) -> np.ndarray:
        """The covariance in the `_coordinates`, with the edges taken as known. Coefficients of the
        zeros that have gone to infinity have no standard errors, yet other sums of them do."""
        zeros = self._design.predictors.parts.get(ZEROS)
        has_gone = zeros is not None and any(np.isnan(self.se[name]) for name in zeros.names)
        if has_gone and self.status == "boundary" and "cov_on_edges" not in self._record:
            self._record["cov_on_edges"] = self._engine.cov_on_edges()[None]  # of an early format
        return self._coordinates.covariances(self._record, "cov")[0]

    def _own_reference(self) -> Reference:
        return Reference(self._standard_cov[None], "", self._coordinates.basis[None])

    @cached_property
    def _working(self) -> Corrections | None:
        """A loaded fit of a user's own family has no density to find them from."""
        if not (self._is_usable and self._design.family.has_a_density):
            return None
        self._standard_cov  # noqa: B018
        return Corrections.of_one(self._design, self._header, self._record)

    def _find_restricted(self, wanted: str) -> Columns:
        return {} if self._working is None else self._working.fields(wanted)

    @cached_property
    def _curves(self) -> Curves | None:
        smooths = self._design.predictors.smooths
        if not smooths:
            return None
        params = self._header.split(self._record["params"])
        linearised = Linearised(self._design, None, params, self._header.fixed)
        return Curves.of(linearised, {own.name: self.effects[own.name].mean for own in smooths})

    def _with_curves(self, params: Columns, white: np.ndarray | None = None) -> Columns:
        """Return them with any smooths' coefficients; see `Curves.at`."""
        return params if self._curves is None else params | self._curves.at(params, white)

    def _at_mean_effects(self, rows: Rows) -> Etas:
        means = {own.name: self.effects[own.name].mean for own in (*rows.z, *rows.curves)}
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
