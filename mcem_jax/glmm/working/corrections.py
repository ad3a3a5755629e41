"""What a formula's tests rest on by default: the fields of a `Reference`, for a record."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.formula.formula import DISPERSION, MAIN
from mcem_jax.glmm.working import bounds
from mcem_jax.glmm.working.linearising import Linearised
from mcem_jax.glmm.working.model import WorkingModel
from mcem_jax.kernels.normal.matrices import definite_inverse, root_of
from mcem_jax.kernels.normal.variances import Point
from mcem_jax.results.record import Header, Record

# A variance that restricting makes greater by a share s has slopes greater by that, and s less of
# its information, so that its standard error is greater by s / 2.
_SLOPES_GROWTH = 1.5
_STEP = 1e-4  # standard errors, for a difference


class Restricted(NamedTuple):
    """One predictor's working model, and its likelihood at the variances that tests use."""

    model: WorkingModel
    point: Point


class Corrections:
    """Those of some replicates on one design, each of which has a maximum."""

    def __init__(self, linearised: Linearised, header: Header, record: Record) -> None:
        self.linearised, self.header, self.record = linearised, header, record
        self.coordinates = linearised.coordinates

    @classmethod
    def of_one(cls, design: Design, header: Header, record: Record) -> "Corrections":
        """Return those of one replicate, which has the design's own data."""
        linearised = Linearised(design, None, header.split(record["params"]), header.fixed)
        return cls(linearised, header, record)

    @cached_property
    def restricted(self) -> dict[str, Restricted]:
        """After REML the variances stay as they are. So they do with a prior, which the working
        model does not have; see `_slopes_by_the_fit`."""
        found = {}
        for component in self.coordinates.columns:
            with np.errstate(all="ignore"):
                model = cast(WorkingModel, self.linearised.model(component))  # or one like it
                if self.header.reml or self.header.penalised:
                    point = model.start
                elif self.linearised.is_exact:
                    point = model.at_the_maximum()
                else:
                    point = model.after_one_step()
            found[component] = Restricted(model, point)
        return found

    @property
    def _is_exact(self) -> bool:
        return self.linearised.is_exact and not self.header.penalised

    def fields(self, wanted: str) -> Columns:
        """Return those of the default tests, and any others that go with the `wanted` one."""
        if wanted == "kr_cov":
            return self._for_kenward_and_roger() | self._by_default()
        return self._by_default() | self._for_moderation()

    def _for_kenward_and_roger(self) -> Columns:
        if not self._is_exact:
            raise ValueError(
                'df="kenward-roger" is for a normal or lognormal response with no dispersion '
                'formula, censoring or log_prior; the default, df="auto", serves any other'
            )
        size = len(self.header.elements)
        if MAIN not in self.restricted:
            zeros = np.zeros((self.record.count, size, size))
            return {"kr_cov": zeros, "kr_slopes": zeros[:, None]}
        (model, point), to = self.restricted[MAIN], self.coordinates.embedding(MAIN)
        with np.errstate(all="ignore"):
            adjusted, slopes = model.kenward_and_roger(point)
        is_other = abs(to).max(1) < 0.5  # it only selects coordinates
        of_others = self.coordinates.covariances(self.record, "cov") * is_other * is_other[:, None]
        return {
            "kr_cov": of_others + _embedded(to, adjusted),
            "kr_slopes": _embedded(to, np.concatenate([point.cov[:, None], slopes], 1)),
        }

    def _for_moderation(self) -> Columns:
        """Return the part of the working covariance that the residual gives, with that part's df
        and the mean linear predictor. Correlated residuals have no one such part."""
        if self.linearised.design.predictors.residual is not None:
            return {}
        count, size = self.record.count, len(self.header.elements)
        residual, df = np.zeros((count, size, size)), np.full(count, np.inf)
        with np.errstate(all="ignore"):
            for component, (model, point) in self.restricted.items():
                to = self.coordinates.embedding(component)
                residual += _embedded(to, model.residual_part(point))
                df = np.minimum(df, model.residual_df(point))
        mean = self.linearised.mean_eta[:, None]
        return {"test_residual": residual, "residual_df": df[:, None], "mean_eta": mean}

    def _by_default(self) -> Columns:
        own = self.coordinates.covariances(self.record, "cov")
        cov, given = own.copy(), np.zeros(own.shape)
        slopes, parts = [given[:, None]], [np.zeros((len(own), 0, *own.shape[1:]))]
        for component, (model, point) in self.restricted.items():
            to = self.coordinates.embedding(component)
            with np.errstate(all="ignore"):
                base, growth, along = self._of_a_predictor(component, own)
                between = self._bounds(model, base)
            if self._is_exact:  # REML takes the variances as known in the coefficients' covariance
                is_other = abs(to).max(1) < 0.5  # it only selects coordinates
                cov = cov * is_other * is_other[:, None] + _embedded(to, point.cov)
            else:
                cov += _embedded(to, growth)
            given += _embedded(to, base)
            slopes.append(_embedded(to, along))
            parts.append(_embedded(to, between))
        return {
            "test_cov": cov,
            "test_basis": np.broadcast_to(self.coordinates.basis, own.shape),
            "test_slopes": np.concatenate(slopes, 1),
            "test_bounds": np.concatenate(parts, 1),
        }

    def _bounds(self, model: WorkingModel, cov: np.ndarray) -> np.ndarray:
        """A variance that is held needs no clusters, and a prior adds to them, off an edge."""
        strata = model.strata
        found = bounds.of(cov, bounds.between_clusters(model.x, strata, self.header.fixed))
        if self.header.penalised and strata:
            found *= np.any([stratum.is_on_edge for stratum in strata], 0)[:, None, None, None]
        return found

    def _of_a_predictor(self, component: str, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return its working covariance, what restricting added to that, and its slopes."""
        model, point = self.restricted[component]
        slopes = model.slopes(point, self._is_exact)
        growth, further = point.cov - model.start.cov, slopes[:, :0]
        if self.header.penalised:
            slopes, further = further, self._slopes_by_the_fit(component, own)
        if component == MAIN and DISPERSION in self.coordinates.columns:
            further = np.concatenate([further, self._slopes_in_the_dispersion(own)], 1)
        if self.header.reml or not further.shape[1]:
            return point.cov, growth, np.concatenate([slopes, further], 1)

        # This is Newton's step in the restricted likelihood, along each of the further directions.
        information = definite_inverse(point.cov)[0]
        steps = np.einsum("rab,rdba->rd", information, further) / 2
        added = np.einsum("rd,rdab->rab", steps, further)
        further = further + _SLOPES_GROWTH * (added @ information)[:, None] @ further
        if self.header.penalised:  # a coefficient depends on the variances as far as on the data
            to = self.coordinates.embedding(component)
            shares = np.einsum("rii->ri", to.T @ own @ to) / np.einsum("rii->ri", point.cov)
            shares = np.minimum(shares, 1)[:, None]
            added, further = added * shares * shares.mT, further * (shares * shares.mT)[:, None]
        return point.cov + added, growth + added, np.concatenate([slopes, further], 1)

    def _slopes_by_the_fit(self, component: str, own: np.ndarray) -> np.ndarray:
        """Return them along the directions of the fit's own covariance, which has its prior."""
        point, estimates = self.restricted[component].point, self.record["params"]
        places = np.flatnonzero(np.isfinite(self.header.bounds).any(0))
        moves = np.zeros((len(estimates), len(places), point.variances.shape[1]))
        for at, direction in enumerate(root_of(own[:, places[:, None], places]).transpose(2, 0, 1)):
            moved = estimates.copy()
            moved[:, places] += _STEP * direction
            variances = self.linearised.variances_at(component, self.header.split(moved))
            moves[:, at] = (variances - point.variances) / (_STEP * point.scale[:, None])
        return np.einsum("rdk,rkab->rdab", moves, point.cov_slopes)

    def _slopes_in_the_dispersion(self, own: np.ndarray) -> np.ndarray:
        """Return those of the main coefficients' covariance, by way of the rows' weights."""
        model, point = self.restricted[MAIN]
        assert model.weights is not None
        to = self.coordinates.embedding(DISPERSION)
        directions = root_of(to.T @ own @ to)
        moves = (self.coordinates.columns[DISPERSION].x @ directions).mT
        variances = point.scale[:, None] / model.weights
        changes = -moves * (self.linearised.weight_rates() * variances)[:, None]
        influence = model.solved_columns(point) @ point.cov
        each = [influence.mT @ (change[..., None] * influence) for change in changes.swapaxes(0, 1)]
        return np.stack(each, 1)

    @property
    def has_a_sigma(self) -> bool:
        """Whether the working model's scale stands for a parameter of that name."""
        is_built_in = self.linearised.design.family.is_built_in
        is_plain = self.linearised.covariance is None and MAIN in self.restricted
        return is_built_in and is_plain and "sigma" in self.linearised.params

    def params(self) -> Columns:
        """Return the estimates, with the restricted SDs."""
        found = dict(self.linearised.params)
        for model, point in self.restricted.values():
            if point is not model.start:
                found |= model.sds(point)
        if self.has_a_sigma:
            model, point = self.restricted[MAIN]
            found["sigma"] = found["sigma"] * np.sqrt(point.scale / model.start.scale)
        return found


def _embedded(to: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return them in the coordinates of all the parameters. A correction that failed is none."""
    return to @ np.nan_to_num(matrices, posinf=0, neginf=0) @ to.T
