"""From a fit's estimates to the working model of each of its linear predictors."""

from collections.abc import Container
from functools import cached_property, partial
from typing import cast

import numpy as np

from mcem_jax.arrays import Array, Columns, namespace
from mcem_jax.glmm import families
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.matrices import each_times
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.families.continuous import Lognormal
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN
from mcem_jax.glmm.likelihood.correlated import exact
from mcem_jax.glmm.likelihood.correlated.covariance import Covariance, Kind
from mcem_jax.glmm.working import modes, structured
from mcem_jax.glmm.working.coordinates import Coordinates
from mcem_jax.glmm.working.curvature import Parabolas, RowLikelihoods, as_weights
from mcem_jax.glmm.working.model import WorkingModel, blocks_of, design_of
from mcem_jax.glmm.working.strata import Strata
from mcem_jax.kernels.normal.likelihood import Likelihood

_MOST_ENTRIES = 2**22  # in the matrices of crossed groupings, for a correction that is only rough
_EXACT_ENTRIES = 2**62  # for a normal response there is only the limit of its fit
_FAR = 1e3  # a coefficient that has gone to infinity stands here, beyond all curvature
_STEP = 1e-3  # of a log dispersion, for a difference


class Linearised:
    """Some replicates on one design, at their estimates."""

    def __init__(
        self, design: Design, varied: Varied | None, params: Columns, fixed: Container[str]
    ) -> None:
        """The replicates' data are in `varied`, or for None they are the design's own."""
        self.design, self.varied, self.params, self.fixed = design, varied, params, fixed
        self.count = len(next(iter(params.values())))
        self.coordinates = Coordinates(design, list(params), fixed)
        family, response, parts = design.family, design.response, design.predictors.parts
        is_normal = family == families.Gaussian("identity") or isinstance(family, Lognormal)
        is_normal &= len(parts) == 1 and response.ends is None and response.counts is None
        self._most_entries = _EXACT_ENTRIES if is_normal else _MOST_ENTRIES
        self.strata = {component: self._strata(component, params) for component in parts}
        self.covariance = self._covariance(is_normal)
        self.is_exact = is_normal and self.strata[MAIN].noise is None
        if self.covariance is not None:
            self.is_exact = not self.covariance.kind.is_rough

    @property
    def _response(self) -> families.Response:
        return self.design.response if self.varied is None else self.varied.response(self.design)

    @cached_property
    def etas(self) -> Columns:
        return fixed_parts(self.design, self.params, self.varied)

    @property
    def mean_eta(self) -> np.ndarray:
        """Each replicate's mean linear predictor, without the random effects."""
        return self.etas[MAIN].mean(1)

    def _covariance(self, is_normal: bool) -> Covariance | None:
        """Return that of a main predictor that needs a `StructuredModel`, and is not too large."""
        design = self.design
        sigma = self.params["sigma"].max() if is_normal and "sigma" in self.fixed else None
        kind = Kind(has_no_residual=exact.has_no_residual(design, sigma))
        if not (design.predictors.is_structured or kind.has_no_residual):
            return None
        if is_normal and exact.is_taken_whole(whole := Covariance.of(design, kind)):
            return whole
        rough = Covariance.of(design, Kind(is_rough=True))
        return rough if rough.is_within_the_limits else None

    def variances(self, params: Columns, has_a_free_scale: bool) -> structured.Variances:
        assert self.covariance is not None
        scale = self._scale(params)
        return structured.Variances(self.covariance, params, self.fixed, scale, has_a_free_scale)

    def _scale(self, params: Columns) -> np.ndarray:
        if self.is_exact and self.design.predictors.residual is None:
            return params["sigma"] ** 2
        return np.ones(self.count)

    def _strata(self, component: str, params: Columns) -> Strata:
        return Strata.of(self.design.predictors, component, params, self.fixed, self._most_entries)

    def variances_at(self, component: str, params: Columns) -> np.ndarray:
        """Return the `variances` of a `Point` of the working model, at other parameters."""
        if component == MAIN and self.covariance is not None:
            return self.variances(params, False).start
        entries = (own.entries for own in self._strata(component, params).each)
        return np.column_stack([*entries, self._scale(params)])

    @cached_property
    def _rows(self) -> RowLikelihoods:
        return RowLikelihoods(self.design, self.varied, self.params)

    @cached_property
    def _modes(self) -> dict[str, modes.Mode]:
        """Each predictor's effects are found given those of the ones before it."""
        found, etas = {}, dict(self.etas)
        for component, strata in self.strata.items():
            rows_at = partial(self._moved, etas, component)
            if component == MAIN and self.covariance is not None:
                variances = self.variances(self.params, False)
                found[MAIN] = structured.mode(variances, rows_at, etas[MAIN])
            else:
                found[component] = modes.find(rows_at, etas[component], strata.each)
            etas[component] = etas[component] + found[component].effects
        return found

    def _moved(self, etas: Columns, component: str, eta: np.ndarray) -> Parabolas:
        return self._rows.at(etas | {component: eta}, component)

    def columns(self, component: str) -> np.ndarray:
        """Return a predictor's standard columns, with a first axis that is 1 unless they vary."""
        columns = self.coordinates.columns.get(component)
        if columns is None:
            return np.zeros((1, len(self.design.frame), 0))
        if self.varied is None or self.varied.x is None:
            return columns.x[None]
        return columns.of_others(_own_columns(self.design, self.varied.x))

    def working_rows(self, component: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the working response less its fixed part, and its weights."""
        family, response = self.design.family, self._response
        if self.is_exact:
            assert isinstance(family, families.Censorable)
            y = family.transformed(response.y)
            weights = None if response.precisions is None else np.atleast_2d(response.precisions)
            return y - self.etas[MAIN], weights
        effects, rows = self._modes[component]
        weights = as_weights(rows.curvature)
        y = effects + namespace(weights).nan_to_num(rows.slope) / weights
        noise = self.strata[component].noise
        if noise is None or self._is_structured(component):
            return y, weights
        return y, 1 / (1 / weights + noise / self._counts)

    @property
    def _counts(self) -> np.ndarray:
        """The number of identical rows that each row stands for."""
        counts = self._response.counts
        return np.ones(len(self.design.frame)) if counts is None else counts

    def _is_structured(self, component: str) -> bool:
        return component == MAIN and self.covariance is not None

    def _has_a_free_scale(self, component: str) -> bool:
        """Return whether the working model's residual variance is estimated. A family's first
        parameter sets the response's spread, much as a normal one's does."""
        family = self.design.family
        if component != MAIN or DISPERSION in self.design.predictors.parts or not family.own:
            return False
        return next(iter(family.own)) not in self.fixed

    def _likelihood(self, component: str) -> tuple[Likelihood, np.ndarray | None]:
        """Return the likelihood of a predictor's `WorkingModel`, and its rows' weights."""
        y, weights = self.working_rows(component)
        strata = self.strata[component].each
        rows = design_of(self.columns(component), y, weights, strata)
        return Likelihood(rows, rows.products(), blocks_of(strata)), weights

    def model(self, component: str) -> WorkingModel | structured.StructuredModel:
        columns, (strata, noise) = self.coordinates.columns.get(component), self.strata[component]
        x = np.zeros((len(self.design.frame), 0)) if columns is None else columns.x
        is_free = self._has_a_free_scale(component)
        if self._is_structured(component):
            y, weights = self.working_rows(component)
            # A normal response's weights are in its covariance already.
            weights = None if self.is_exact else weights
            return structured.StructuredModel(self.variances(self.params, is_free), x, y, weights)
        likelihood, weights = self._likelihood(component)
        scale = self._scale(self.params)
        rows = np.asarray(self._counts.sum(-1))
        is_free |= noise is not None
        return WorkingModel(likelihood, x, weights, strata, scale, rows, self.fixed, is_free)

    def weight_rates(self) -> np.ndarray:
        """Return the slope of the log of each row's weight in its log dispersion."""
        etas = {name: eta + self._modes[name].effects for name, eta in self.etas.items()}
        moved = self._rows.at(etas | {DISPERSION: etas[DISPERSION] + _STEP}, MAIN).curvature
        here = self._rows.at(etas, MAIN).curvature
        return np.where(here > 0, moved - here, 0) / (_STEP * as_weights(here))


def _own_columns(design: Design, matrices: Array) -> np.ndarray:
    return design.predictors.main.own_columns(cast(np.ndarray, matrices))


def fixed_parts(design: Design, params: Columns, varied: Varied | None = None) -> Columns:
    """Return each linear predictor without its effects, (replicates, rows). If there is only one,
    each replicate may have its own `varied` columns and offset."""
    first = next(iter(params.values()))
    xp = namespace(first)
    etas = {}
    for component, part in design.predictors.parts.items():
        beta = xp.array([params[name] for name in part.names]).reshape(-1, len(first)).T
        beta = xp.nan_to_num(beta, posinf=_FAR, neginf=-_FAR)
        x = part.x if varied is None or varied.x is None else _own_columns(design, varied.x)
        offset = part.offset if varied is None or varied.offset is None else varied.offset
        etas[component] = each_times(beta, x.mT) + offset
    return etas
