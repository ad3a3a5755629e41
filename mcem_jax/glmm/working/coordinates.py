"""Coordinates for a formula's tests, in which no covariate's origin or unit costs any digits."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from mcem_jax.glmm.design import between
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.matrices import orthonormalising
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.likelihood.binding import is_normal
from mcem_jax.results.record import Record


class Columns(NamedTuple):
    """Those of one linear predictor whose coefficients are free. An ordinal response has an
    intercept here, which moves all its thresholds.

    Attributes:
        x: (rows, columns), with a mean square of 1, and orthogonal or nearly so.
        to_parameters: (P, columns), what each one's coefficient adds to the parameters.
        loadings: (the predictor's columns, columns), which give x with the `intercept` added.
    """

    x: np.ndarray
    to_parameters: np.ndarray
    loadings: np.ndarray
    intercept: np.ndarray

    def of_others(self, xs: np.ndarray) -> np.ndarray:
        """Return x for other data sets, from their values of the predictor's columns."""
        return xs @ self.loadings + self.intercept


class Coordinates:
    """They are the parameters, but for the free coefficients, which are those of `columns`.

    Attributes:
        basis: (P, P), from these coordinates to the parameters.
    """

    def __init__(self, design: Design, names: list[str], fixed: Container[str]) -> None:
        self.basis, self.columns = np.eye(len(names)), dict[str, Columns]()
        is_threshold = np.isin(names, design.thresholds)
        has_intercept = bool(design.thresholds) and not any(n in fixed for n in design.thresholds)
        for component, part in design.predictors.parts.items():
            is_free = [name not in fixed for name in part.names]
            places = [names.index(name) for name in part.names if name not in fixed]
            x, to_parameters = part.x[:, is_free], np.eye(len(names))[:, places]
            if component == MAIN and has_intercept:
                x = np.column_stack([np.ones(len(x)), x])
                to_parameters = np.column_stack([-1.0 * is_threshold, to_parameters])
            if not x.shape[1]:
                continue
            own = orthonormalising(x)
            if is_normal(design):
                own = own @ between.set_apart(x @ own, design.predictors.groupings)
            added = len(own) - len(places)  # 1 for an ordinal response's intercept
            loadings = np.eye(len(is_free))[:, is_free] @ own[added:]
            columns = Columns(x @ own, to_parameters @ own, loadings, own[:added].sum(0))
            self.columns[component] = columns
            self.basis[:, places] = columns.to_parameters[:, added:]

    def embedding(self, component: str) -> np.ndarray:
        """Return (P, columns): from one predictor's standard coefficients to these coordinates."""
        return np.linalg.solve(self.basis, self.columns[component].to_parameters)

    def covariances(self, record: Record, field: str) -> np.ndarray:
        """Return a record's `cov` or `mc_cov` in these coordinates, with any edges taken as known.
        It comes from the engine's own coordinates, which files before format 4 do not link."""
        inverse = np.linalg.inv(self.basis)
        if "jacobian" not in record:
            own = record.get("cov_on_edges", record["cov"]) if field == "cov" else record[field]
            return inverse @ np.nan_to_num(own) @ inverse.T
        jacobian = np.nan_to_num(record["jacobian"], posinf=0, neginf=0)
        count, rows, columns = jacobian.shape
        side_by_side = jacobian.swapaxes(0, 1).reshape(rows, -1)
        jacobian = (
            np.linalg.solve(self.basis, side_by_side).reshape(rows, count, columns).swapaxes(0, 1)
        )
        return jacobian @ np.nan_to_num(record[f"free_{field}"]) @ jacobian.mT
